package console

import (
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// pastedInput is where a dry run's address holds the hash of a pasted secret. It is sealed, since a short imported
// key could be guessed from its hash.
const pastedInput = "pasted"

// metRow is a limit that a dry run meets.
type metRow struct {
	gauge
	Verdict, Needs, Left string
}

// verdicts is the order in which a dry run's limits are shown.
var verdicts = []string{admission.Denies, admission.NeedsBurst, admission.Warns, admission.Fits, admission.Waived}

// dryRunPage is the form of a dry run, and its result if it has one.
type dryRunPage struct {
	Form   *form.Form
	Slugs  []string
	Asked  *weirv1.DryRunRequest
	Result *weirv1.DryRunResponse
	// Lapse says why the key is invalid, if it is.
	Lapse  string
	Caller link
	Limits []metRow
}

// dryRunInputs are the fields that the form has.
var dryRunInputs = []string{
	"key", "group_id", "user_id", "model", "input_tokens", "max_output_tokens", "end_user", "client_ip", "cached_input_tokens", "service_tier", "fit_output", "read_only",
}

func showDryRun(v *visit) (err error) {
	inputs, data := map[string]string{}, &dryRunPage{Asked: &weirv1.DryRunRequest{}}
	for _, name := range dryRunInputs {
		inputs[name] = v.query(name)
	}
	inputs["group_id"] = v.typedGroup(inputs["group_id"])
	if data.Form, err = form.Parse(inputs); err != nil {
		return err
	}
	caller := catalog.Caller{Group: v.groupNamed(inputs["group_id"])}
	if key := v.workspace.AnyKey(inputs["key"]); key != nil {
		caller, data.Caller = key.Caller(), v.keyLink(key.Spec.Prefix)
	} else if inputs["group_id"] != "" {
		data.Caller = v.groupLink(caller.Group)
	}
	if data.Caller.Text != "" {
		data.Slugs = v.workspace.AllowedModels(caller)
	}
	p := page{template: "dry-run", Title: "Dry run", Section: "/dry-run", Data: data}
	// A link may fill in the caller alone. The form itself always asks.
	if inputs["model"] != "" || v.query("run") != "" {
		if refused := v.dryRun(data, filter{"group_id": caller.Group}); refused != nil {
			p.status, _ = v.api.Explain(v.ctx, refused)
			data.Form.Blame(fault.From(refused))
		}
	}
	return v.render(p)
}

func (v *visit) dryRun(data *dryRunPage, f filter) (err error) {
	if err := data.Form.Decode(data.Asked); err != nil {
		return err
	}
	if sealed := v.query(pastedInput); sealed != "" && !v.sessions.unseal(pastedInput, sealed, &data.Asked.Sha256) {
		return form.ErrMalformed
	}
	if data.Result, err = call[*weirv1.DryRunResponse](v, rpc.CounterServiceDryRunProcedure, data.Asked); err != nil {
		return err
	}
	data.Lapse = refusalWords[data.Result.GetReason()]
	for _, met := range data.Result.Limits {
		data.Limits = append(data.Limits, metRow{
			gauge: v.gauge(met.Counter, f), Verdict: met.Verdict,
			Needs: amount(met.GetNeeds(), met.GetNeedsUsd()), Left: amount(met.Counter.GetRemaining(), met.Counter.GetRemainingUsd()),
		})
	}
	slices.SortStableFunc(data.Limits, func(a, b metRow) int { return slices.Index(verdicts, a.Verdict) - slices.Index(verdicts, b.Verdict) })
	return nil
}
