package console

import (
	"cmp"
	"slices"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/console/chart"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// why is what has denied a scope's requests in a period.
type why struct {
	panel[[]causeRow]
	Denials int64
	// More counts the causes that are not shown.
	More                              int
	EventsURL, RequestsURL, DryRunURL string
}

// causeRow is a cause of denials with its subjects named.
type causeRow struct {
	*weirv1.DenialCause
	// Title says what it is, if it is not a limit, and Amount is a limit's size.
	Title, Amount string
	Scope         link
	Leading       []rank
	Others        int64
	Fill          chart.Percent
	EventsURL     string
	// DryRunURL tries a request like those that were denied. It is empty if too little is known of them.
	DryRunURL string
}

// refusalWords says what a denial means that no limit has caused, by its reason or else its code.
var refusalWords = map[string]string{
	catalog.KeyExpired:        "The key has expired",
	catalog.KeyRevoked:        "The key is revoked",
	catalog.SecretReplaced:    "A secret that was rotated away",
	admission.InvalidKey:      "An unknown key",
	admission.UnknownGroup:    "An unknown group",
	admission.Disabled:        "Paused",
	admission.ModelNotAllowed: "The model is not allowed",
	admission.ModelNotPriced:  "The model has no price, and a budget applies",
	admission.EndUserRequired: "No end user was named",
}

func (v *visit) why(f filter, p period) *why {
	const shown = 6
	w := &why{EventsURL: f.address("/events", "kind", "denial", "range", p.Name), RequestsURL: f.address("/requests"), DryRunURL: f.address("/dry-run")}
	w.panel = panelOf(v, func() (rows []causeRow, _ error) {
		request := &weirv1.ListDenialsRequest{StartTime: timestamppb.New(p.start), EndTime: timestamppb.New(p.end)}
		found, err := call[*weirv1.ListDenialsResponse](v, rpc.AnalyticsServiceListDenialsProcedure, filtered(f, request))
		causes := found.GetItems()
		w.Denials, w.More = found.GetDenials(), max(0, len(causes)-shown)
		for _, cause := range causes[:min(len(causes), shown)] {
			row := v.causeRow(cause, f)
			row.Fill, row.EventsURL = chart.Percent(100*float64(cause.Denials)/float64(w.Denials)), address(w.EventsURL, "layer", cause.Layer, "counter", cause.Counter)
			rows = append(rows, row)
		}
		return rows, err
	})
	return w
}

func (v *visit) causeRow(c *weirv1.DenialCause, f filter) causeRow {
	row := causeRow{DenialCause: c, Scope: v.scopeLink(c.Layer, c.ScopeId, f["group_id"]), Others: c.Subjects - int64(len(c.MostDenied))}
	if v.scopeKind(c.Layer, c.ScopeId) == "group" {
		row.Scope = v.subjectLink(f, "group", c.ScopeId)
	}
	if c.Counter == "" {
		row.Title = cmp.Or(refusalWords[cmp.Or(c.GetReason(), c.Code)], words(c.Code), "Other denials")
	} else if c.Limit != nil || c.LimitUsd != nil {
		row.Amount = amount(c.GetLimit(), c.GetLimitUsd())
	}
	kind, try := cmp.Or(c.Layer, "model"), f.address("/dry-run", "model", c.GetModel())
	for i, subject := range c.MostDenied {
		row.Leading = append(row.Leading, rank{link: v.linkTo(kind, subject.Id, subject.GroupId), Value: humanize.Comma(subject.Denials)})
		if i == 0 {
			try = address(try, map[string]string{"end_user": "end_user", "ip": "client_ip", "model": "model"}[kind], subject.Id)
		}
	}
	if (f["key"] != "" || f["group_id"] != "") && (c.Model != nil || kind == "model" && len(c.MostDenied) > 0) {
		row.DryRunURL = try
	}
	return row
}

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
	if data.Result, err = call[*weirv1.DryRunResponse](v, rpc.CounterServiceDryRunProcedure, data.Asked); err != nil {
		return err
	}
	for _, met := range data.Result.Limits {
		data.Limits = append(data.Limits, metRow{
			gauge: v.gauge(met.Counter, f), Verdict: met.Verdict,
			Needs: amount(met.GetNeeds(), met.GetNeedsUsd()), Left: amount(met.Counter.GetRemaining(), met.Counter.GetRemainingUsd()),
		})
	}
	slices.SortStableFunc(data.Limits, func(a, b metRow) int { return slices.Index(verdicts, a.Verdict) - slices.Index(verdicts, b.Verdict) })
	return nil
}
