package api

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func timestampAt(millis int64) *timestamppb.Timestamp { return timestamppb.New(time.UnixMilli(millis)) }

func timestampAtMicros(at int64) *timestamppb.Timestamp { return timestamppb.New(time.UnixMicro(at)) }

// unlessZero fills an optional field, which stays unset for a zero value.
func unlessZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

// amountOf returns an amount as a count, or as a decimal for a budget.
func amountOf(rule *policy.Rule, amount int64) (*int64, *string) {
	if rule.IsBudget() {
		return nil, new(rule.Format(amount))
	}
	return &amount, nil
}

func nameOf(g *catalog.Group) string { return cmp.Or(g.Spec.Metadata.GetName(), g.ExternalID()) }
