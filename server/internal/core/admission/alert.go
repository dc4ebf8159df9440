package admission

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// rateQuiet is the least time between two alerts of one kind on a limit that has no period.
const rateQuiet = 5 * time.Minute

// AlertKind is the reason for an alert.
type AlertKind string

// The kinds of alert.
const (
	PercentCrossed AlertKind = "percent_crossed"
	SoftPassed     AlertKind = "soft_limit_passed"
	BudgetSpent    AlertKind = "budget_spent"
	BurstBegun     AlertKind = "burst_begun"
)

// Alert is news of a limit. Every replica may raise the same one, and the same replica may raise it
// again; only one is to be sent for each Key until QuietUntil.
type Alert struct {
	Kind      AlertKind
	Workspace string
	// Key is the same for the same counter, level and period.
	Key              string
	Time, QuietUntil time.Time
	// URL is that of the limit's policy, or empty for the workspace's.
	URL string
	// Text is a sentence.
	Text string

	Layer, ScopeID, Counter string
	// Group and ExternalID name the group that holds the counter, if a group does.
	Group, ExternalID string
	// Model is set if the limit counts one model alone.
	Model string
	Limit *policy.Limit
	// Size is the limit with its grants. It and Used, which is 0 for a burst, are in the limit's own terms.
	Size, Used int64
	// Percent is the share that was crossed, for PercentCrossed and BudgetSpent.
	Percent int32
}

type alertKey struct {
	workspace, counter, subject string
	limit                       string
	amount                      int64
	soft                        bool
	kind                        AlertKind
	percent                     int32
}

// alertMemory has, for each alert that was raised here, the time until which it need not be again.
type alertMemory = *lru.Cache[alertKey, int64]

func newAlertMemory() alertMemory {
	memory, _ := lru.New[alertKey, int64](100_000)
	return memory
}

// alertOn raises the alerts in an operation's notes.
func (s *Service) alertOn(ws *workspaceState, r *route, subjects policy.Subjects, op *meter.Op) {
	for _, note := range op.Notes {
		counter := r.CounterAt(op.Scopes, note.Place)
		rule, capacity := &counter.Rules[note.Limit], counter.Limits[note.Limit].Capacity
		switch {
		case note.Kind == meter.BurstBegan:
			s.raise(ws, subjects, counter, rule, BurstBegun, 0, 0)
			continue
		case rule.Soft && (note.Kind == meter.Breached || note.Value > capacity):
			s.raise(ws, subjects, counter, rule, SoftPassed, 0, note.Value)
		case !rule.Soft && rule.IsBudget() && note.Value >= capacity:
			s.raise(ws, subjects, counter, rule, BudgetSpent, 100, note.Value)
		}
		for _, percent := range rule.AlertAtPercent {
			// On a hard budget, 100% is the budget being spent.
			if note.Value >= counter.LevelAt(capacity, percent) && (percent < 100 || rule.Soft || !rule.IsBudget()) {
				s.raise(ws, subjects, counter, rule, PercentCrossed, percent, note.Value)
			}
		}
	}
}

func (s *Service) raise(ws *workspaceState, subjects policy.Subjects, counter *policy.Counter, rule *policy.Rule, kind AlertKind, percent int32, used int64) {
	if s.Alert == nil {
		return
	}
	// A grant changes the key, so that a budget which has been topped up can run out again.
	now, key := s.Meter.Now(), alertKey{ws.id, counter.Name, subjects.Of(counter), rule.Name, counter.SizeOf(rule.Limit), rule.Soft, kind, percent}
	if quietUntil, ok := s.alerts.Get(key); ok && now.UnixMilli() < quietUntil {
		return
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %s %d %t %s %d", key.workspace, key.counter, key.subject, key.limit, key.amount, key.soft, kind, percent))
	alert := Alert{Kind: kind, Workspace: ws.id, Key: hex.EncodeToString(sum[:16]), Time: now, QuietUntil: now.Add(rateQuiet),
		URL: rule.Owner.Spec.GetAlerts().GetWebhookUrl(), Counter: rule.Name, Model: counter.Model, Limit: rule.Limit, Size: key.amount, Used: used, Percent: percent}
	if rule.IsCalendar() {
		alert.QuietUntil = time.UnixMilli(counter.End)
	}
	alert.Layer, alert.ScopeID = counter.Where(subjects)
	name := strconv.Quote(alert.ScopeID)
	if alert.Group = counter.GroupID(); alert.Group != "" {
		alert.ExternalID = s.Catalog.Snapshot().Workspace(ws.id).AnyGroup(alert.Group).ExternalID()
		if counter.Subject == policy.Everyone {
			name = strconv.Quote(alert.ExternalID)
		} else if counter.PerGroup {
			name += " of " + strconv.Quote(alert.ExternalID)
		}
	}
	alert.Text = alert.sentence(name, rule)
	if s.Alert(alert) {
		s.alerts.Add(key, alert.QuietUntil.UnixMilli())
	}
}

// Remaining is the room that the limit has left.
func (a *Alert) Remaining() int64 { return max(0, a.Size-a.Used) }

func (a *Alert) sentence(name string, rule *policy.Rule) string {
	who, limit := fmt.Sprintf("The %s %s", a.Layer, name), rule.Format(a.Size)+" "+rule.Words
	if a.Model != "" {
		limit += " on " + a.Model
	}
	used := rule.Format(a.Used) + " used"
	if rule.IsTotal() {
		used += " and " + rule.Format(a.Remaining()) + " left"
	}
	switch a.Kind {
	case SoftPassed:
		return fmt.Sprintf("%s has passed its soft limit of %s, with %s.", who, limit, used)
	case BudgetSpent:
		return fmt.Sprintf("%s has run out of its budget of %s, with %s.", who, limit, used)
	case BurstBegun:
		burst := rule.Owner.Spec.Burst
		return fmt.Sprintf("%s has begun a burst: %g times its limit of %s, for %s.", who, burst.Multiplier, limit, spelling.Wait(int64(burst.DurationSeconds)))
	}
	return fmt.Sprintf("%s has used %d%% of its limit of %s, with %s.", who, a.Percent, limit, used)
}
