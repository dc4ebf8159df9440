package console

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/spelling"
)

// placedLimit is a limit that applies somewhere: a counter or a recommendation.
type placedLimit interface {
	GetLayer() string
	GetScopeId() string
	GetType() weirv1.LimitType
	GetUnit() weirv1.LimitUnit
	GetModel() string
	GetSourceGroup() string
	GetSource() string
	GetSoft() bool
	GetLimit() int64
	GetLimitUsd() string
}

// limitRow says what a limit is, whose usage it counts and where it is declared.
type limitRow struct {
	Name, Limit, Model, Layer string
	Soft                      bool
	// From is set if a group other than the scope declares the limit, and Via if it is not among the
	// plain limits there.
	Scope, From link
	Via         string
	// Granted is the part of Limit that grants have added, and TopUp is where to add more. Only gauges have them.
	Granted, TopUp string
}

var sources = map[string]string{"schedule": "schedule", "brake": "brake", "tier": "tier", "end_user": "own record"}

func (v *visit) limitRow(l placedLimit, f filter) limitRow {
	row := limitRow{
		Name: limitName(l.GetType(), l.GetUnit()), Limit: amount(l.GetLimit(), l.GetLimitUsd()), Model: l.GetModel(), Layer: l.GetLayer(),
		Soft: l.GetSoft(), Scope: v.scopeLink(l.GetLayer(), l.GetScopeId(), f["group_id"]), Via: sources[l.GetSource()],
	}
	if from := l.GetSourceGroup(); from != l.GetScopeId() {
		row.From = v.groupLink(from)
	}
	return row
}

// limitLine is a limit as it is configured. From is set if it is inherited.
type limitLine struct {
	Name, Amount, Short string
	Soft                bool
	From                link
}

func (v *visit) limitLines(limits []*weirv1.Limit, ownGroup string) (lines []limitLine) {
	for _, l := range limits {
		line := limitLine{Name: limitName(l.Type, l.Unit), Amount: amount(l.GetThreshold(), l.Usd), Soft: l.Soft}
		line.Short = compact(float64(l.GetThreshold())) + " " + shortName.Replace(strings.ToLower(line.Name))
		if l.Usd != "" {
			line.Short = briefDollars(number(l.Usd)) + shortName.Replace(strings.TrimPrefix(line.Name, "Budget"))
		}
		if line.Name += resetDayWords(l); l.Usd != "" && l.Unit == total && number(l.Usd) == 0 {
			line.Amount, line.Short = "Prepaid", "prepaid"
		}
		if l.SourceGroup != ownGroup {
			line.From = v.groupLink(l.SourceGroup)
		}
		lines = append(lines, line)
	}
	return lines
}

var shortName = strings.NewReplacer("concurrent requests", "at once", "requests", "req", "tokens", "tok", " per minute", "/min", " per second", "/s", " per ", "/")

// rules is a titled list of limits.
type rules struct {
	Title  link
	Limits []limitLine
}

// fact is a labelled value.
type fact struct {
	Label string
	link
}

// facts lists labels that alternate with values, without those that have none.
func facts(labelsAndValues ...string) (list []fact) {
	for pair := range slices.Chunk(labelsAndValues, 2) {
		if pair[1] != "" {
			list = append(list, fact{pair[0], link{Text: pair[1]}})
		}
	}
	return list
}

// policyView is a policy for reading.
type policyView struct {
	Rules    []rules
	Settings []fact
}

func (v *visit) policyView(p *weirv1.Policy, ownGroup string) (view policyView) {
	add := func(title string, limits []*weirv1.Limit) {
		if len(limits) > 0 {
			view.Rules = append(view.Rules, rules{link{Text: title}, v.limitLines(limits, ownGroup)})
		}
	}
	add("All models together", p.GetLimits())
	add("Each end user", p.GetEndUserLimits())
	for _, name := range slices.Sorted(maps.Keys(p.GetTiers())) {
		add("Tier "+name, p.Tiers[name].GetLimits())
	}
	add("Each address", p.GetIpLimits())
	for _, entry := range p.GetSchedule() {
		add("Scheduled: "+cmp.Or(entry.Cron, entry.From+" to "+entry.Until), entry.Limits)
	}
	add("Brake, from "+percent(float64(p.GetBrake().GetAtPercent())/100)+" of a budget", p.GetBrake().GetLimits())
	if p == nil {
		return view
	}

	var wait, output, fit, burst, required, names, alerts string
	if p.MaxWaitSeconds != nil {
		wait = humanize.Ftoa(*p.MaxWaitSeconds) + " s"
	}
	if p.DefaultOutputTokens != nil {
		output = humanize.Comma(*p.DefaultOutputTokens) + " tokens"
	}
	if b := p.Burst; b != nil {
		burst = humanize.Ftoa(b.Multiplier) + "× for " + spelling.Wait(int64(b.DurationSeconds)) + ", " + plural(int(b.TriggersPerDay), "time") + " a day"
	}
	if p.GetRequireEndUser() {
		required = "Required"
	}
	if p.GetEndUsersPerGroup() {
		names = "Counted apart in each group"
	}
	if p.FitOutput != nil && !*p.FitOutput {
		fit = "Never added or lowered"
	}
	if p.Alerts.GetWebhookUrl() != "" {
		alerts = receiver(p.Alerts.WebhookUrl)
	}
	view.Settings = facts("At a limit", enumWords(p.OnExceed), "Out of budget", enumWords(p.OnBudgetExceeded), "Longest wait", wait,
		"Fallback", strings.Join(p.FallbackChain, " → "), "Algorithm", enumWords(p.Algorithm), "Time zone", p.TimeZone,
		"Output estimate", output, "Output caps", fit, "Burst", burst, "End user", required, "End users' names", names, "Alerts", alerts)
	return view
}
