package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// counters reads those of the first end user, which is under the first scope of every layer.
func (r *weirRun) counters(ctx context.Context) (counted tally, err error) {
	prefix, _, _ := strings.Cut(r.secrets[0], ".")
	page, err := weir.Service(r.replicas[0].sdk, weirv1connect.NewCounterServiceClient).ListCounters(ctx, &weirv1.ListCountersRequest{Key: prefix, EndUser: endUserNames[0]})
	for _, counter := range page.GetItems() {
		layer, measure, used := slices.Index(layers[:], counter.Layer), slices.Index(counterNames[:], counter.Counter), counter.GetUsed()
		if layer < 0 || measure < 0 || !r.policy.has(layer, measure) {
			return counted, fmt.Errorf("the policy has no %s on the layer %s", counter.Counter, counter.Layer)
		}
		if measure == cost {
			if used, err = money.Parse(counter.GetUsedUsd(), money.Max); err != nil {
				return counted, fmt.Errorf("used_usd %w", err)
			}
		}
		counted[layer][measure] = used
	}
	return counted, err
}

// verify holds every counter, the ledger and any side work to what the callers were told.
func (r *weirRun) verify(ctx context.Context, told *tally) error {
	told.add(&r.opening)
	counted, err := r.counters(ctx)
	if err != nil {
		return err
	}
	for layer := range layers {
		for measure, name := range counterNames {
			least, most := r.expected(layer, measure, told[layer][measure])
			if got := counted[layer][measure]; r.policy.has(layer, measure) && (got < least || got > most) {
				err = errors.Join(err, fmt.Errorf("the %s's %s holds %d, and should hold from %d to %d", layers[layer], name, got, least, most))
			}
		}
	}
	r.held = counted[orgLayer][slots]
	if r.trial.settles {
		err = errors.Join(err, r.verifyLedger(ctx, told))
	}
	if r.side != nil {
		err = errors.Join(err, r.side.verify(ctx, told))
	}
	return err
}

// expected is the range for a counter to which the run has added an amount. It is one number, but for
// a bucket, which refills, and for a window that still holds some of an earlier run.
func (r *weirRun) expected(layer, measure int, added int64) (least, most int64) {
	most = r.before[layer][measure] + added
	switch {
	case measure == slots || measure == cost:
		return most, most
	case r.policy == buckets:
		return added - int64(time.Since(r.began).Minutes()*float64(bucketRefill[measure])) - 1, most
	}
	return added, most
}

func (r *weirRun) verifyLedger(ctx context.Context, told *tally) error {
	var billed [len(counterNames)]int64
	err := r.lab.query(ctx, r.name, "SELECT count(*), sum(input_tokens + output_tokens)::bigint, sum(cost_nanos)::bigint FROM ledger WHERE status = 'settled'",
		&billed[requests], &billed[tokens], &billed[cost])
	if err == nil && billed != told[orgLayer] {
		err = fmt.Errorf("of %v, the ledger has %v, and the callers were told %v", counterNames, billed, told[orgLayer])
	}
	return err
}
