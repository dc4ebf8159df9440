package console

import (
	"cmp"
	"maps"
	"strings"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/console/chart"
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
	// Title names the limit or the reason, and Whose says what kind of thing Scope is.
	Title, Whose string
	Scope        link
	Leading      []rank
	Others       int64
	Fill         chart.Percent
	EventsURL    string
	// DryRunURL tries a request like those that were denied. It is empty if too little is known of them.
	DryRunURL string
}

// refusalWords says what a denial means that no limit has caused, by its reason or else its code.
var refusalWords = map[string]string{
	catalog.KeyExpired:        "The key has expired",
	catalog.KeyRevoked:        "The key is revoked",
	catalog.SecretReplaced:    "The secret was rotated away",
	catalog.SecretWrong:       "The secret is not one that the key has had",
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
			row.Fill, row.EventsURL = chart.Percent(100*float64(cause.Denials)/float64(w.Denials)), address(w.EventsURL, "layer", cause.Layer, "counter", cause.Counter, "key", cmp.Or(keyOf(cause), f["key"]))
			rows = append(rows, row)
		}
		return rows, err
	})
	return w
}

func (v *visit) causeRow(c *weirv1.DenialCause, f filter) causeRow {
	row := causeRow{DenialCause: c, Whose: layerWords(c.Layer), Scope: v.scopeLink(c.Layer, c.ScopeId, f["group_id"]), Others: c.Subjects - int64(len(c.MostDenied))}
	if v.scopeKind(c.Layer, c.ScopeId) == "group" {
		row.Scope = v.subjectLink(f, "group", c.ScopeId)
	} else if c.Key != nil && f["key"] == "" {
		row.Whose, row.Scope = "key", v.keyLink(*c.Key)
	} else if c.GroupId != nil {
		row.Whose, row.Scope = "group", v.groupLink(*c.GroupId)
	}
	if c.Counter == "" {
		row.Title = cmp.Or(refusalWords[cmp.Or(c.GetReason(), c.Code)], words(c.Code), "Other denials")
	} else {
		row.Title = counterWords(c.Counter, c.GetUnit())
	}
	if c.Limit != nil || c.LimitUsd != nil {
		row.Title += " of " + amount(c.GetLimit(), c.GetLimitUsd())
	}
	for _, subject := range c.MostDenied {
		row.Leading = append(row.Leading, rank{link: v.linkTo(cmp.Or(c.Layer, "model"), subject.Id, subject.GroupId), Value: humanize.Comma(subject.Denials)})
	}
	row.DryRunURL = dryRunLike(c, f)
	return row
}

// keyOf returns the key that a cause is about, or "". A group's layer may be called "key" too.
func keyOf(c *weirv1.DenialCause) string {
	if c.Layer == "key" && !strings.HasPrefix(c.ScopeId, "grp_") {
		return c.ScopeId
	}
	return c.GetKey()
}

// dryRunLike returns the address of a dry run that meets a cause, or "" if too little is known of its requests.
func dryRunLike(c *weirv1.DenialCause, f filter) string {
	try := filter{"model": c.GetModel()}
	maps.Copy(try, f)
	// The page may be that of a group above the caller, whose own requests would not meet the limit.
	switch {
	case keyOf(c) != "":
		try["key"], try["group_id"] = keyOf(c), ""
	case try["key"] != "":
	case c.Layer == "user":
		try["user_id"] = c.ScopeId
	case strings.HasPrefix(c.ScopeId, "grp_") || c.GroupId != nil:
		try["group_id"] = cmp.Or(c.GetGroupId(), c.ScopeId)
	case len(c.MostDenied) > 0:
		try["group_id"] = c.MostDenied[0].GroupId
	}
	if len(c.MostDenied) > 0 {
		try[map[string]string{"end_user": "end_user", "ip": "client_ip", "": "model"}[c.Layer]] = c.MostDenied[0].Id
	}
	// A secret that was rotated away cannot be put in a link.
	if try["key"]+try["group_id"] == "" || try["model"] == "" || c.GetReason() == catalog.SecretReplaced {
		return ""
	}
	return try.address("/dry-run")
}
