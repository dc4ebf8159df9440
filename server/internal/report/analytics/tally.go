package analytics

import (
	"strings"
	"sync"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

const (
	// rowsPerTier is how many rows a workspace's minute may have, on one replica, at each tier of detail.
	rowsPerTier = 1000
	// maxRows bounds the rows of all workspaces that are held in any detail.
	maxRows = 50_000
)

// minute is one minute of one workspace.
type minute struct {
	workspace string
	start     int64
}

// NoLimit is the size of the limit in an event that met none, or that was folded until it lost the size. A limit's
// own size may be zero.
const NoLimit = -1

// Facts is what like events have in common.
type Facts struct {
	Kind                    string
	Group, groupPath, Key   string
	User, EndUser, IP       string
	Model, Granted, Code    string
	Layer, ScopeID, Counter string
	Reason, LimitModel      string
	// Limit is the threshold, or the budget in nano-dollars. In a stored event it may be NoLimit.
	Limit int64
	Unit  weirv1.LimitUnit
	// Folded says that some of the fields were emptied.
	Folded bool
}

// texts lists the text fields in the order of the table's columns.
func (f *Facts) texts() [15]*string {
	return [...]*string{&f.Kind, &f.Group, &f.groupPath, &f.Key, &f.User, &f.EndUser, &f.IP, &f.Model, &f.Granted, &f.Code, &f.Layer, &f.ScopeID, &f.Counter, &f.Reason, &f.LimitModel}
}

// tiers has the ways to lose detail, from what any sender can vary to what only configuration can.
var tiers = [...]func(Facts) Facts{
	func(f Facts) Facts { return f },
	func(f Facts) Facts {
		f.EndUser, f.IP = "", ""
		switch f.Layer {
		case "end_user", "ip":
			f.ScopeID = ""
		case "":
			// No limit was met, so the model may not even exist.
			f.Model = ""
		}
		return f
	},
	func(f Facts) Facts {
		if f.Layer == "key" || f.Layer == "user" || f.Layer == "model" {
			f.ScopeID = ""
		}
		f.Key, f.User, f.Model, f.Granted, f.LimitModel = "", "", "", "", ""
		return f
	},
	func(f Facts) Facts {
		return Facts{Kind: f.Kind, Code: f.Code, Reason: f.Reason, Layer: f.Layer, Counter: f.Counter, Unit: f.Unit}
	},
}

// Count is how often something happened.
type Count struct {
	Times int64
	// First and Last are in Unix microseconds.
	First, Last int64
	WaitedMs    int64
	// asked sums what the requests needed of the limit that had no room for them.
	asked int64
}

type rowKey struct {
	minute
	Facts
}

type row struct {
	rowKey
	Count
}

// tally folds events into rows. A row stays, emptied, until its minute is over, so that the bounds
// hold for what is stored as well as for memory.
type tally struct {
	mu   sync.Mutex
	rows map[rowKey]*Count
	used map[minute][len(tiers)]int
}

func newTally() *tally {
	return &tally{rows: map[rowKey]*Count{}, used: map[minute][len(tiers)]int{}}
}

func (t *tally) add(e *admission.Event) {
	at := e.Time.UnixMicro()
	key := rowKey{minute{e.Workspace, ledger.Floor(at, ledger.Minute)}, Facts{
		Kind: string(e.Kind), Group: e.Group, groupPath: e.GroupPath, Key: e.Key, User: e.User, EndUser: e.EndUser, IP: e.IP,
		Model: e.Model, Granted: e.Granted, Code: e.Code, Reason: e.Reason, Layer: e.Layer, ScopeID: e.ScopeID, Counter: e.Counter, Limit: e.Limit,
		Unit: e.Unit, LimitModel: e.LimitModel,
	}}
	t.mu.Lock()
	defer t.mu.Unlock()
	count := t.find(key)
	if count.Times == 0 {
		count.First = at
	}
	count.Times++
	count.First, count.Last = min(count.First, at), max(count.Last, at)
	count.WaitedMs += e.Wait.Milliseconds()
	count.asked = plus(count.asked, max(0, e.Asked))
}

// find returns the most detailed row for an event that exists or has room.
func (t *tally) find(key rowKey) *Count {
	for tier, coarsen := range tiers {
		if coarser := coarsen(key.Facts); coarser != key.Facts {
			key.Facts = coarser
			key.Folded = true
		}
		if count := t.rows[key]; count != nil {
			return count
		}
		if used := t.used[key.minute]; used[tier] < rowsPerTier && len(t.rows) < maxRows {
			used[tier]++
			t.used[key.minute] = used
			return t.insert(key)
		}
	}
	// What is left grows only with the workspaces, and with the minutes of an outage.
	key.Facts = Facts{Kind: key.Kind, Folded: true}
	if len(t.rows) >= 2*maxRows {
		key.start = ledger.Floor(key.start, ledger.Day)
	}
	if count := t.rows[key]; count != nil {
		return count
	}
	return t.insert(key)
}

func (t *tally) insert(key rowKey) *Count {
	// A text may be part of a request's buffer, which must not be kept alive.
	for _, text := range key.texts() {
		*text = strings.Clone(*text)
	}
	count := &Count{}
	t.rows[key] = count
	return count
}

// take returns what has been counted since it was last called.
func (t *tally) take(now int64) (taken []row) {
	over := now - ledger.Minute - 5*ledger.Second
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, count := range t.rows {
		if count.Times > 0 {
			taken, *count = append(taken, row{key, *count}), Count{}
		}
		if key.start < over {
			delete(t.rows, key)
			delete(t.used, key.minute)
		}
	}
	return taken
}
