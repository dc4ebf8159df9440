package api

import (
	"context"
	"net/http"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func (a *API) dryRun(ctx context.Context, request *weirv1.DryRunRequest) (*weirv1.DryRunResponse, error) {
	w, err := a.recentWorkspace(ctx)
	if err != nil {
		return nil, err
	}
	caller, err := callerIn(w, request)
	if err != nil {
		return nil, err
	}
	r := a.Admission.Rehearse(w.Whole(), caller, request.Sha256, &weirv1.AdmitRequest{
		Model: request.Model, InputTokens: request.InputTokens, MaxOutputTokens: request.MaxOutputTokens, CachedInputTokens: request.CachedInputTokens,
		EndUser: request.EndUser, ClientIp: request.ClientIp, ServiceTier: request.ServiceTier, ReadOnly: request.ReadOnly,
		FitOutput: request.FitOutput, Choices: request.Choices, Extras: request.Extras, MaxWaitSeconds: request.MaxWaitSeconds,
	})
	if r.Err != nil {
		return nil, r.Err
	}
	admitted := new(admitReply).fill(&r.Decision)
	response := &weirv1.DryRunResponse{Allowed: r.Allowed, Denial: admitted.Denial, Reason: unlessZero(r.Lapse), WouldWait: r.WouldWait, Warnings: r.Warnings}
	if r.Allowed {
		response.Model, response.MaxOutputTokens = r.Model, r.MaxOutput
	}
	for _, m := range r.Limits {
		reading, visible := seenIn(w, m.Reading)
		if !visible {
			continue
		}
		met := &weirv1.MetLimit{Counter: counterOf(reading), Verdict: m.Verdict}
		met.Needs, met.NeedsUsd = amountOf(m.Rule, m.Need)
		response.Limits = append(response.Limits, met)
	}
	if w.Top != "" {
		hideOutsideCause(w, &r, response)
	}
	return response, nil
}

// callerIn finds a dry run's caller. As in ListCounters, a key brings its own group and user.
func callerIn(w *catalog.Workspace, request *weirv1.DryRunRequest) (caller catalog.Caller, _ error) {
	group := w.GroupNamed(request.GroupId)
	switch key := w.AnyKey(request.Key); {
	case request.GroupId != "" && group == nil:
		return caller, fault.Missing("group_id", "group")
	case key != nil:
		return key.Caller(), nil
	case request.Key != "":
		return caller, fault.Missing("key", "key")
	case group == nil:
		return caller, fault.Field("key", "or group_id is required")
	case request.Sha256 != "":
		return caller, fault.Field("sha256", "needs key")
	case w.Top != "":
		// A user belongs to the whole workspace, and a view must not find out about just any of them.
		return catalog.Caller{Group: group.ID()}, nil
	}
	return catalog.Caller{Group: group.ID(), User: request.UserId}, nil
}

// hideOutsideCause leaves a view the layer and the counter of what stands in the way outside it, but not whose that
// is or its size.
func hideOutsideCause(w *catalog.Workspace, r *admission.Rehearsal, response *weirv1.DryRunResponse) {
	shown := func(layer, scopeID string) bool {
		return slices.ContainsFunc(response.Limits, func(m *weirv1.MetLimit) bool {
			return m.Counter.Layer == layer && m.Counter.ScopeId == scopeID && m.Verdict == admission.Warns
		})
	}
	response.Warnings = slices.DeleteFunc(response.Warnings, func(warning *weirv1.Warning) bool {
		return warning.Layer != "" && !shown(warning.Layer, warning.ScopeId)
	})
	// A fitted cap may be what an outside budget has left.
	response.MaxOutputTokens = nil
	d := response.Denial
	if d == nil {
		return
	}
	// These also have the rooms of other limits.
	d.Headers, d.Body = nil, ""
	inside := w.AnyGroup(d.ScopeId) != nil || w.AnyKey(d.ScopeId) != nil || d.Layer == "end_user"
	switch {
	case d.Status == http.StatusTooManyRequests && !w.Sees(r.Blocker):
		response.Denial = &weirv1.Denial{Status: d.Status, Type: d.Type, Code: d.Code, Layer: d.Layer, Counter: d.Counter, Message: "A limit outside this token's groups has no room."}
	case d.Code == admission.Disabled && !inside:
		d.ScopeId, d.Message = "", "Something outside this token's groups is disabled."
	}
}
