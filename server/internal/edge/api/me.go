package api

import (
	"context"
	"net/http"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// ownLimitsAtOnce bounds the customers' reads in progress, since each walks the open reservations.
const ownLimitsAtOnce = 4

var errCustomerKey error = &fault.Error{Kind: fault.Unauthenticated, Code: exchange.ErrNoKey.Code, Message: exchange.ErrNoKey.Message}

// OwnLimits shows the holder of a key of one workspace the limits of that key and of its group. The
// holder of a JWT sees their user's limits in place of a key's.
func (a *API) OwnLimits(workspace string) http.Handler {
	turns := make(chan struct{}, ownLimitsAtOnce)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		secret := exchange.KeyIn(r.Header)
		p := a.EnterProxy(workspace, secret)
		defer p.Leave()
		if !p.Hold(0) {
			a.WriteError(w, r, fault.ErrOverloaded)
			return
		}
		response, err := a.ownLimits(r.Context(), workspace, secret, turns)
		if err != nil {
			a.WriteError(w, r, err)
			return
		}
		respondWithJSON(w, response)
	})
}

func (a *API) ownLimits(ctx context.Context, workspace, secret string, turns chan struct{}) (*weirv1.ListCountersResponse, error) {
	if secret == "" {
		return nil, errCustomerKey
	}
	w, found := a.Admission.Find(ctx, &auth.Principal{Workspace: workspace}, admission.Naming{APIKey: secret})
	switch denial := found.Denial; {
	case found.Err != nil:
		// The reason names the operator's records.
		return nil, &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "The limits cannot be read now; try again."}
	case denial == admission.ErrInvalidKey:
		return nil, errCustomerKey
	case denial != nil:
		return nil, &fault.Error{Kind: refusals[denial.Code].kind, Code: denial.Code, Message: denial.Message}
	}
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
	case <-ctx.Done():
		return nil, fault.ErrOverloaded
	}
	group, probe := found.Group, admission.Probe{Group: found.Group, Key: found.Prefix()}
	if found.Key == nil {
		probe.User = found.User
	}
	readings, err := a.readScope(ctx, w, probe, &weirv1.ListCountersRequest{})
	if err != nil {
		return nil, err
	}
	items, err := a.countersOf(ctx, w, slices.DeleteFunc(readings, func(r admission.Reading) bool {
		scope := r.Counter.Scope
		return scope.Kind != policy.KeyScope && scope.Kind != policy.UserScope && (scope.Kind != policy.GroupScope || scope.ID != group)
	}))
	for _, item := range items {
		// In an independent tree the counter is the group's own, though an ancestor may declare its limit.
		if item.GetSourceGroup() != group {
			item.SourceGroup = nil
		}
	}
	return &weirv1.ListCountersResponse{Items: items}, err
}
