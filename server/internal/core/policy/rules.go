package policy

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

const (
	// MaxWait is the longest that a queue holds a call, and the default.
	MaxWait = bounds.MaxQueueWait
	// MaxTokens is the highest token count.
	MaxTokens int64 = 1<<31 - 1
	// AnyModel is the slug that stands for every model without an entry of its own.
	AnyModel = "*"

	maxChain    = 16
	maxTiers    = 100
	maxURL      = 2048
	daySeconds  = 86_400
	maxMultiple = 1000
)

// Rules is a policy that has been checked.
type Rules struct {
	// Spec is nil where no policy is set.
	Spec *weirv1.Policy

	limits, endUserLimits, ipLimits, brakeLimits []*Limit
	tiers                                        map[string][]*Limit
	schedule                                     []scheduleEntry
	zone                                         *time.Location
	// lockdown is the last stretch that LockdownEnd has found.
	lockdown atomic.Pointer[Interval]
}

var noRules = &Rules{zone: time.UTC}

// ParseRules checks a policy, which may be nil. Errors name fields under "policy".
func ParseRules(spec *weirv1.Policy) (*Rules, error) {
	if spec == nil {
		return noRules, nil
	}
	r := &Rules{Spec: spec}
	var errs [4]error
	if r.zone, errs[0] = LoadZone("policy.time_zone", spec.TimeZone); errs[0] != nil {
		return nil, errs[0]
	}
	r.limits, errs[0] = ParseLimits("policy.limits", spec.Limits)
	r.endUserLimits, errs[1] = ParseLimits("policy.end_user_limits", spec.EndUserLimits)
	r.ipLimits, errs[2] = ParseLimits("policy.ip_limits", spec.IpLimits)
	r.schedule, errs[3] = parseSchedule(spec.Schedule, r.zone)
	if err := fault.First(errs[:]...); err != nil {
		return nil, err
	}
	return r, fault.First(r.parseTiers(), r.parseBrake(), r.checkBurst(), checkActions(spec), checkSettings(spec))
}

func (r *Rules) parseTiers() (err error) {
	if len(r.Spec.Tiers) > maxTiers {
		return fault.Field("policy.tiers", "must have at most %d entries", maxTiers)
	}
	r.tiers = make(map[string][]*Limit, len(r.Spec.Tiers))
	for _, name := range slices.Sorted(maps.Keys(r.Spec.Tiers)) {
		if name == "" || fault.Text("", name) != nil {
			return fault.Field("policy.tiers", "must have names of 1 to %d characters, with no control characters", fault.MaxText)
		}
		if r.tiers[name], err = ParseLimits("policy.tiers."+name+".limits", r.Spec.Tiers[name].GetLimits()); err != nil {
			return err
		}
	}
	return nil
}

// ownLimits is every limit that can stand in the policy's limits at some time.
func (r *Rules) ownLimits() []*Limit {
	all := slices.Clip(r.limits)
	for _, entry := range r.schedule {
		all = append(all, entry.limits...)
	}
	return all
}

// endUserCandidates is every limit that the policy can put on an end user.
func (r *Rules) endUserCandidates() []*Limit {
	all := slices.Clip(r.endUserLimits)
	for _, name := range slices.Sorted(maps.Keys(r.tiers)) {
		all = append(all, r.tiers[name]...)
	}
	return all
}

// TierOf returns the name of the policy's tier that has a limit, or nothing.
func (r *Rules) TierOf(limit *Limit) string {
	for name, limits := range r.tiers {
		if slices.Contains(limits, limit) {
			return name
		}
	}
	return ""
}

// HasTier reports whether the policy defines a tier.
func (r *Rules) HasTier(name string) bool {
	_, ok := r.tiers[name]
	return ok
}

func (r *Rules) parseBrake() (err error) {
	brake := r.Spec.Brake
	if brake == nil {
		return nil
	}
	if err := fault.Range("policy.brake.at_percent", brake.AtPercent, 1, 100); err != nil {
		return err
	}
	if r.brakeLimits, err = ParseLimits("policy.brake.limits", brake.Limits); err != nil {
		return err
	}
	if i := slices.IndexFunc(r.brakeLimits, (*Limit).IsCalendar); i >= 0 {
		return fault.Field(fmt.Sprintf("policy.brake.limits[%d].unit", i), "must be SECOND or MINUTE")
	}
	if !slices.ContainsFunc(r.ownLimits(), (*Limit).IsBudget) {
		return fault.Field("policy.brake", "needs a COST limit in the same policy")
	}
	return nil
}

func (r *Rules) checkBurst() error {
	burst := r.Spec.Burst
	if burst == nil {
		return nil
	}
	if !(burst.Multiplier > 1 && burst.Multiplier <= maxMultiple) {
		return fault.Field("policy.burst.multiplier", "must be above 1 and at most %d", maxMultiple)
	}
	return fault.First(
		fault.Range("policy.burst.duration_seconds", burst.DurationSeconds, 1, daySeconds),
		fault.Range("policy.burst.triggers_per_day", burst.TriggersPerDay, 1, daySeconds),
		fault.Range("policy.burst.cooldown_seconds", burst.CooldownSeconds, 0, daySeconds))
}

func checkActions(spec *weirv1.Policy) error {
	if spec.OnExceed < 0 || spec.OnExceed > weirv1.Action_ACTION_FALLBACK {
		return fault.Field("policy.on_exceed", "must be REJECT, QUEUE or FALLBACK")
	}
	if spec.OnBudgetExceeded < 0 || spec.OnBudgetExceeded > weirv1.Action_ACTION_REJECT_WRITES {
		return fault.Field("policy.on_budget_exceeded", "must be REJECT, QUEUE, FALLBACK or REJECT_WRITES")
	}
	if len(spec.FallbackChain) > maxChain {
		return fault.Field("policy.fallback_chain", "must have at most %d models", maxChain)
	}
	if i := slices.Index(spec.FallbackChain, AnyModel); i >= 0 {
		return fault.Field(fmt.Sprintf("policy.fallback_chain[%d]", i), "must name one model")
	}
	return fault.First(
		CheckSlugs("policy.fallback_chain", spec.FallbackChain),
		fault.Range("policy.max_wait_seconds", spec.GetMaxWaitSeconds(), 0, MaxWait.Seconds()))
}

func checkSettings(spec *weirv1.Policy) error {
	return fault.First(
		checkAlgorithm("policy.algorithm", spec.Algorithm),
		fault.Range("policy.default_output_tokens", spec.GetDefaultOutputTokens(), 0, MaxTokens),
		CheckURL("policy.alerts.webhook_url", spec.GetAlerts().GetWebhookUrl()))
}

// CheckSlugs checks a list of distinct slugs.
func CheckSlugs(path string, slugs []string) error {
	if len(slugs) > MaxSlugs {
		return fault.Field(path, "must have at most %d models", MaxSlugs)
	}
	for i, slug := range slugs {
		at := fmt.Sprintf("%s[%d]", path, i)
		if err := fault.RequiredText(at, slug); err != nil {
			return err
		}
		if slices.Index(slugs, slug) < i {
			return fault.Field(at, "repeats %q", slug)
		}
	}
	return nil
}

// CheckURL checks a webhook's URL, which may be empty.
func CheckURL(path, text string) error {
	if text == "" {
		return nil
	}
	parsed, err := url.Parse(text)
	if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Hostname() == "" || len(text) > maxURL {
		return fault.Field(path, "must be an http or https URL of at most %d bytes", maxURL)
	}
	return nil
}

// Limits returns the limits that stand in the policy's own list.
func (r *Rules) Limits() []*Limit { return r.limits }

// ScheduleLimits returns the limits of each schedule entry.
func (r *Rules) ScheduleLimits() (entries [][]*Limit) {
	for _, entry := range r.schedule {
		entries = append(entries, entry.limits)
	}
	return entries
}

// Declared returns every limit of the policy, in whatever list it stands.
func (r *Rules) Declared() []*Limit {
	return slices.Concat(r.ownLimits(), r.endUserCandidates(), r.ipLimits, r.brakeLimits)
}
