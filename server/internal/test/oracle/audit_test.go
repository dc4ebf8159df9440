package oracle

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// judgeCounters wants every limit in force on a path to be listed with its sum, and no other.
func (w *world) judgeCounters(m *pb.ListCountersRequest, response *pb.ListCountersResponse) *failure {
	unexplained := slices.Clone(response.Items)
	var p path
	if m.Key == "" {
		p = w.pathIn(m.GroupId, m.UserId, m.Model, m.EndUser, m.ClientIp)
	} else {
		p = w.pathOf(m.Key, m.Model, m.EndUser, m.ClientIp)
	}
	for _, r := range w.rules(p) {
		if r.dormant {
			continue
		}
		used, reserved := w.used(r, w.now), int64(0)
		if isQuota(r.limit) {
			_, reserved = w.periodSum(r, w.now)
			w.seen.addIf(used.low == used.high && used.low > 0, "read an exact quota")
		}
		layer, scopeID := w.where(r)
		names := func(c *pb.Counter) bool {
			size := c.GetLimit() + nanos(c.GetLimitUsd())
			return c.Layer == layer && c.ScopeId == scopeID && c.Type == r.measure && c.Unit == r.unit && c.Source == r.source && c.Soft == r.limit.Soft &&
				c.GetEndUserGroup() == r.keysOf && (size == r.capacity(false) || size == r.capacity(true))
		}
		agrees := func(c *pb.Counter) bool {
			return names(c) && used.holds(c.GetUsed()+nanos(c.GetUsedUsd())) && (!isQuota(r.limit) ||
				c.GetReserved()+nanos(c.GetReservedUsd()) == reserved && timeOrNever(c.ResetAt) == r.calendar().end(w.now) &&
					c.GetGranted()+nanos(c.GetGrantedUsd()) == r.granted)
		}
		if applies, _ := w.applies(r); applies && !slices.ContainsFunc(response.Items, agrees) {
			if i := slices.IndexFunc(response.Items, names); i >= 0 {
				return failf("wrong counter", "want %v used (%d reserved) of %v, got %s", used, reserved, r, messageText(response.Items[i]))
			}
			return failf("missing counter", "%v", r)
		}
		unexplained = slices.DeleteFunc(unexplained, agrees)
	}
	if len(unexplained) > 0 {
		return failf("wrong counter", "no limit explains %s", messageText(unexplained[0]))
	}
	return nil
}

// A total adds up rows of the ledger.
type total struct {
	rows int64
	usage
}

func (t *total) add(u usage) {
	*t = total{t.rows + 1, usage{t.input + u.input, t.output + u.output, t.cached + u.cached, t.written + u.written,
		t.forAnHour + u.forAnHour, t.audioIn + u.audioIn, t.audioOut + u.audioOut, t.reasoning + u.reasoning, t.cost + u.cost}}
}

func (r *run) ledgerTotal(where string, args ...any) (t total) {
	r.weir.Row([]any{&t.rows, &t.input, &t.output, &t.cached, &t.written, &t.forAnHour, &t.audioIn, &t.audioOut, &t.reasoning, &t.cost}, `SELECT count(*),
		coalesce(sum(input_tokens), 0), coalesce(sum(output_tokens), 0), coalesce(sum(cached_input_tokens), 0),
		coalesce(sum(cache_write_tokens), 0), coalesce(sum(cache_write_1h_tokens), 0), coalesce(sum(audio_input_tokens), 0),
		coalesce(sum(audio_output_tokens), 0), coalesce(sum(reasoning_tokens), 0), coalesce(sum(cost_nanos), 0) FROM ledger WHERE `+where, args...)
	return t
}

// compareLedger wants every Settle in the ledger now, and every lease that has ended there soon.
// Reservations that Redis lost may be there or not.
func (r *run) compareLedger() *failure {
	var settled, expired total
	var older bounds
	var live int64
	for i := range r.requests {
		switch q := &r.requests[i]; {
		case q.settled():
			settled.add(q.actual)
		case q.at < r.flushed:
			older.add(1, q.reaped, true)
		case q.open(r.now):
			live++
		default:
			expired.add(q.holds())
			q.reaped = true
			r.seen.add("never settled")
			r.seen.addIf(len(q.rises) > 0, "a rise was never settled")
		}
	}
	if got := r.ledgerTotal("status = 'settled'"); got != settled {
		return failf("wrong ledger", "the settled rows add up to %+v, want %+v", got, settled)
	}
	since := r.flushed * 1000
	for deadline := time.Now().Add(patience); ; time.Sleep(40 * time.Millisecond) {
		got := r.ledgerTotal("status = 'expired' AND admitted_us >= $1", since)
		if got == expired {
			break
		}
		if got.rows >= expired.rows || time.Now().After(deadline) {
			return failf("left open", "the expired rows add up to %+v, want %+v", got, expired)
		}
	}
	if got := r.ledgerTotal("status = 'open' AND admitted_us >= $1", since).rows; got > live {
		return failf("left open", "the ledger has %d open rows, and %d leases are live", got, live)
	}
	if got := r.ledgerTotal("status <> 'settled' AND admitted_us < $1", since).rows; !older.holds(got) {
		return failf("wrong ledger", "%d unsettled rows are from before Redis was lost, want %v", got, older)
	}
	return nil
}

// ending reads the counters that the requests met, lets every lease end, and reads them again. By
// then the ledger must have every request, and no counter may hold a slot or a reservation.
func (r *run) ending(yield func(step) bool) {
	paths, last := map[string]*pb.ListCountersRequest{}, r.now
	for _, q := range r.requests {
		if last = max(last, q.expires); q.key == "" && !r.groups[q.group].deleted {
			paths[fmt.Sprint(q.group, q.user, q.model)] = &pb.ListCountersRequest{GroupId: q.group, UserId: q.user, Model: q.model, EndUser: q.endUser, ClientIp: sampleOf(q.ip)}
		} else if q.key != "" && !r.keys[q.key].revoked {
			paths[fmt.Sprint(q.key, q.model)] = &pb.ListCountersRequest{Key: q.key, Model: q.model, EndUser: q.endUser, ClientIp: sampleOf(q.ip)}
		}
	}
	var reads history
	for i, name := range slices.Sorted(maps.Keys(paths)) {
		paths[name].Limit = new(int32(1000))
		reads = append(reads, step{calls: []call{{i % 2, "-", paths[name]}}})
	}
	slices.Values(slices.Concat(reads, history{{event: setClock, at: last}, {event: checkLedger}}, reads))(yield)
}

// sampleOf returns an address that counts as another, or as a /64.
func sampleOf(counted string) string {
	address, _, _ := strings.Cut(counted, "/")
	return address
}
