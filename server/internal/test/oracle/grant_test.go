package oracle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A grant is room on a counter, in whichever period has its time.
type grant struct {
	*pb.CreateGrantRequest
	name string
	counter
	at, room  int64
	withdrawn bool
}

const (
	noSuchLimit = "a grant cannot make a limit"
	keyIsTaken  = "which differs from this one"
)

// grantRecipes has no draws, since a grant's fields only make sense together. See drawer.grant.
func grantRecipes() map[string]recipe {
	recipes := map[string]recipe{
		"CreateGrantRequest.note":       {.2, among("Goodwill")},
		"WithdrawGrantRequest.grant_id": {1, by(func(d *drawer) string { return pick(d, d.grants[max(0, len(d.grants)-3):]).name })},
	}
	for field := range strings.FieldsSeq("group_id key user_id end_user model type unit amount usd reset idempotency_key") {
		recipes["CreateGrantRequest."+field] = recipe{1, func(*drawer, proto.Message) any { return nil }}
	}
	return recipes
}

// takesGrants reports whether a request can name the rule's counter.
func (r rule) takesGrants() bool {
	return isQuota(r.limit) && r.kind != "model" && r.ip == "" && cmp.Or(r.keysOf, r.scope) == r.scope
}

// grantable is the rule's counter as a grant names it.
func (r rule) grantable() counter {
	return counter{kind: r.kind, scope: r.scope, model: r.model, endUser: r.endUser, measure: r.measure, unit: r.unit}
}

// grantedOn sums the grants in a rule's present period, and the resets among them.
func (w *world) grantedOn(r rule) (room, resets int64) {
	for _, g := range w.grants {
		if !g.withdrawn && r.takesGrants() && g.counter == r.grantable() && r.calendar().period(g.at) == r.calendar().period(w.now) {
			if room += g.room; g.Reset_ {
				resets += g.room
			}
		}
	}
	return room, resets
}

// ruleFor finds the limit in force that a grant names, and prefers a hard one.
func (w *world) ruleFor(m *pb.CreateGrantRequest) (found rule, ok bool) {
	p := path{key: m.Key, group: m.GroupId, user: m.UserId, model: cmp.Or(m.Model, slugs[0]), endUser: m.EndUser}
	p.groups = strings.Join(w.lineage(p.group), " ")
	for _, r := range w.rules(p) {
		named := r.scope == m.Key+m.GroupId+m.UserId && r.endUser == m.EndUser && (r.model == "") == (m.Model == "") && r.measure == m.Type && r.unit == m.Unit
		if named && r.takesGrants() && !r.dormant && (!ok || r.hard()) {
			found, ok = r, true
		}
	}
	return found, ok
}

// resettable is what a reset grants: all that is used, less the estimates that are still open.
func (w *world) resettable(r rule) bounds {
	used, reserved := w.periodSum(r, w.now)
	if r.measure == pb.LimitType_LIMIT_TYPE_REQUEST {
		return used
	}
	return bounds{w.spent(r).low, used.high - reserved}
}

func (w *world) judgeGrant(m *pb.CreateGrantRequest, a answer) *failure {
	response, _ := a.response.(*pb.CreateGrantResponse)
	got := response.GetGrant()
	room := got.GetAmount() + nanos(got.GetUsd())
	if i := slices.IndexFunc(w.grants, func(g grant) bool { return g.IdempotencyKey == m.IdempotencyKey }); i >= 0 {
		first, again := w.grants[i], proto.CloneOf(m)
		if again.Note = first.Note; !proto.Equal(first.CreateGrantRequest, again) {
			return w.judgeRefusal(keyIsTaken, a)
		}
		if w.seen.add("grant repeated"); got.GetId() != first.name || room != first.room || (got.WithdrawnAt != nil) != first.withdrawn {
			return failf("granted twice", "%s has this idempotency key, and the repeat got %v %s", first.name, got, a.refusal)
		}
		return nil
	}
	r, ok := w.ruleFor(m)
	if !ok {
		return w.judgeRefusal(noSuchLimit, a)
	}
	want := bounds{m.GetAmount() + nanos(m.Usd), m.GetAmount() + nanos(m.Usd)}
	if m.Reset_ {
		_, resets := w.grantedOn(r)
		spent := w.resettable(r)
		want = bounds{max(0, spent.low-resets), max(0, spent.high-resets)}
		w.seen.addIf(want.low > 0, "reset what was used")
	}
	if got.GetId() != a.name || !want.holds(room) || timeOrNever(got.ExpiresAt) != r.calendar().end(w.now) {
		return failf("wrong grant", "want %v more of %v, got %v %s", want, r, got, a.refusal)
	}
	w.grants = append(w.grants, grant{CreateGrantRequest: m, name: a.name, counter: r.grantable(), at: w.now, room: room})
	return nil
}

func (w *world) judgeRefusal(want string, a answer) *failure {
	if w.seen.add("refusal " + want); !strings.Contains(a.refusal, want) {
		return failf("not refused", "want %q, got %q", want, a.refusal)
	}
	return nil
}

func (w *world) withdraw(name string) {
	w.grants[slices.IndexFunc(w.grants, func(g grant) bool { return g.name == name })].withdrawn = true
}

// checkTotal says what is wrong with a denial by a total that no Settle can end.
func checkTotal(d *pb.Denial, room bounds, alone bool) string {
	switch {
	case d.Code != d.Counter+"_limit" || d.RetryAfterMs != nil:
		return "a total has its own code and no retry time"
	case alone && !room.holds(d.Remaining+nanos(d.RemainingUsd)):
		return fmt.Sprint("what remains is ", room)
	}
	return ""
}

// grant draws a grant on a quota that the recent traffic meets, and most often on one that is full. Some are
// sent twice at once, some repeat an old one, and a few name a limit that may not exist.
func (d *drawer) grant() (_ step, ok bool) {
	if len(d.grants) > 0 && d.chance(.15) {
		m := proto.CloneOf(pick(d, d.grants).CreateGrantRequest)
		if d.chance(.3) {
			m.EndUser += "2"
		}
		return d.calling(m), true
	}
	recent := cmp.Or(d.recent, d.admit())
	rules := slices.DeleteFunc(d.rules(d.pathOf(d.key, recent.Model, recent.EndUser, "")), func(r rule) bool { return r.dormant || !r.takesGrants() })
	if len(rules) == 0 {
		return step{}, false
	}
	r := rules[d.weighted(len(rules), func(i int) float64 {
		if r := rules[i]; r.hard() && r.room(d.used(r, d.now).high, false) < measures[r.measure].typical {
			return 10
		}
		return 1
	})]
	m := fill(d, &pb.CreateGrantRequest{EndUser: r.endUser, Model: r.model, Type: r.measure, Unit: r.unit, IdempotencyKey: fmt.Sprint("order-", d.serial)})
	*map[string]*string{"group": &m.GroupId, "key": &m.Key, "user": &m.UserId}[r.kind] = r.scope
	switch {
	case d.chance(.3):
		m.Reset_ = true
	case r.measure == cost:
		m.Usd = dollars(d.size(r.limit))
	default:
		m.Amount = new(d.size(r.limit))
	}
	if d.chance(.1) {
		m.EndUser, m.Model = pick(d, append([]string{""}, endUsers...)), pick(d, []string{"", recent.Model})
	}
	if d.chance(.15) {
		return d.calling(m, m), true
	}
	return d.calling(m), true
}

// resetDay is often about to come, or one that some months lack.
func (d *drawer) resetDay(l *pb.Limit) any {
	soon := local(d.now+d.Int64N(3)*day, pick(d, d.zones))
	switch l.Unit {
	case pb.LimitUnit_LIMIT_UNIT_WEEK:
		return int32(cmp.Or(soon.Weekday(), 7))
	case pb.LimitUnit_LIMIT_UNIT_MONTH:
		return int32(pick(d, []int{soon.Day(), soon.Day(), 30, 31}))
	}
	return nil
}
