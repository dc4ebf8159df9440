package oracle

import (
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A world is all that the oracle knows: the configuration, and every request that was admitted.
// Its times are Unix milliseconds.
type world struct {
	now     int64
	groups  map[string]*group
	keys    map[string]*key
	secrets map[string]secret
	users   map[string]*pb.Policy
	models  map[string]*pb.PutModelRequest
	records map[recordID]*pb.PutEndUserRequest
	// pausedUsers is by the user's id.
	pausedUsers map[string]bool

	requests []request
	grants   []grant
	bursts   map[burstID]burst
	// flushed is when Redis last lost its data, and retryAt the time that the last denial named, or never.
	flushed, retryAt int64
	seen             tally
}

// Groups and keys stay when they are deleted, since their requests go on counting further up.
type group struct {
	*pb.CreateGroupRequest
	cascading, deleted bool
}

type key struct {
	*pb.CreateKeyRequest
	secret  string
	revoked bool
}

func (k *key) live(at int64) bool {
	return !k.revoked && (k.ExpiresAt == nil || at < k.ExpiresAt.AsTime().UnixMilli())
}

// A secret surely works before from, and surely does not from until on. They differ when a key is
// rotated again during a grace period, of which the manual says nothing.
type secret struct {
	key         string
	from, until int64
}

type recordID struct{ group, endUser string }

const never int64 = 1 << 62

func newWorld() *world {
	return &world{
		groups: map[string]*group{}, keys: map[string]*key{}, secrets: map[string]secret{}, users: map[string]*pb.Policy{},
		models: map[string]*pb.PutModelRequest{}, records: map[recordID]*pb.PutEndUserRequest{}, bursts: map[burstID]burst{}, seen: tally{},
		pausedUsers: map[string]bool{},
	}
}

// fork returns a world in which traffic can be tried out.
func (w *world) fork() *world {
	other := *w
	other.requests, other.bursts, other.seen = slices.Clone(w.requests), maps.Clone(w.bursts), maps.Clone(w.seen)
	other.grants = slices.Clone(w.grants)
	return &other
}

// lineage lists a group and its ancestors, nearest first.
func (w *world) lineage(id string) (ids []string) {
	for ; id != ""; id = w.groups[id].Hierarchy.GetParentGroupId() {
		ids = append(ids, id)
	}
	return ids
}

// judgeChange checks that a change was accepted or refused as it should be, and applies it.
func (w *world) judgeChange(a answer) *failure {
	want := w.refusalOf(a.request)
	switch {
	case want == "" && a.refusal != "":
		return failf("refused", "%s", a.refusal)
	case want != "" && !strings.Contains(a.refusal, want):
		return failf("not refused", "want %q, got %q", want, a.refusal)
	case want != "":
		w.seen.add("refusal " + want)
		return nil
	}
	w.change(a.name, a.request)
	rules := map[path][]rule{}
	for i, r := range w.requests {
		if _, known := rules[r.path]; !known {
			rules[r.path] = w.rules(r.path)
		}
		w.requests[i].follow(rules[r.path], false)
		w.requests[i].steady = false
	}
	return nil
}

const (
	aboveCeiling = "Child group exceeds parent group limit."
	knownSecret  = "already_exists"
)

func (w *world) refusalOf(m proto.Message) string {
	switch m := m.(type) {
	case *pb.MoveGroupRequest:
		return w.refusalOfMove(m)
	case *pb.ImportKeysRequest:
		if known, skipped := w.importOf(m); known && !skipped {
			return knownSecret
		}
	case *pb.RegisterKeyRequest:
		if _, known := w.secrets[m.Key]; known {
			return knownSecret
		}
	case *pb.CreateGroupRequest:
		for _, id := range w.lineage(m.Hierarchy.GetParentGroupId()) {
			if w.groups[id].cascading && exceeds(m, w.groups[id].CreateGroupRequest) {
				return aboveCeiling
			}
		}
	case *pb.UpdateGroupRequest:
		next := updated(w.groups[m.GroupId].CreateGroupRequest, m, m.UpdateMask.GetPaths())
		for id, other := range w.groups {
			above, below := slices.Contains(w.lineage(m.GroupId)[1:], id), slices.Contains(w.lineage(id)[1:], m.GroupId)
			if other.cascading && !other.deleted && (above && exceeds(next, other.CreateGroupRequest) || below && exceeds(other.CreateGroupRequest, next)) {
				return aboveCeiling
			}
		}
	}
	return ""
}

func exceeds(child, ancestor *pb.CreateGroupRequest) bool {
	above := func(limits, ceilings []*pb.Limit) bool {
		return slices.ContainsFunc(limits, func(l *pb.Limit) bool {
			return !l.Soft && slices.ContainsFunc(ceilings, func(c *pb.Limit) bool { return rivals(l, c) && threshold(l) > threshold(c) && threshold(c) > 0 })
		})
	}
	mine, theirs := child.Policy, ancestor.Policy
	return above(mine.GetLimits(), theirs.GetLimits()) || above(mine.GetEndUserLimits(), theirs.GetEndUserLimits()) ||
		above(mine.GetIpLimits(), theirs.GetIpLimits()) ||
		slices.ContainsFunc(child.Models, func(m *pb.ModelConfig) bool { return above(slugLimits(child, m.Slug), slugLimits(ancestor, m.Slug)) })
}

func (w *world) change(name string, m proto.Message) {
	switch m := m.(type) {
	case *pb.CreateGroupRequest:
		parent := w.groups[m.Hierarchy.GetParentGroupId()]
		w.groups[name] = &group{CreateGroupRequest: m, cascading: cascades[m.Hierarchy.GetLimitEnforcement()] || parent != nil && parent.cascading}
	case *pb.UpdateGroupRequest:
		w.groups[m.GroupId].CreateGroupRequest = updated(w.groups[m.GroupId].CreateGroupRequest, m, m.UpdateMask.GetPaths())
	case *pb.DeleteGroupRequest:
		for id, g := range w.groups {
			g.deleted = g.deleted || slices.Contains(w.lineage(id), m.GroupId)
		}
		for _, k := range w.keys {
			k.revoked = k.revoked || w.groups[k.GroupId].deleted
		}
		maps.DeleteFunc(w.records, func(id recordID, _ *pb.PutEndUserRequest) bool { return w.groups[id.group].deleted })
	case *pb.CreateKeyRequest, *pb.RegisterKeyRequest:
		w.keys[name] = &key{CreateKeyRequest: updated(&pb.CreateKeyRequest{}, m, nil), secret: name + ".secret"}
		w.secrets[name+".secret"] = secret{name, never, never}
	case *pb.ImportKeysRequest:
		w.importKey(name, m)
	case *pb.UpdateKeyRequest:
		w.keys[m.Prefix].CreateKeyRequest = updated(w.keys[m.Prefix].CreateKeyRequest, m, m.UpdateMask.GetPaths())
	case *pb.RotateKeyRequest:
		for text, old := range w.secrets {
			if old.key == m.Prefix {
				w.secrets[text] = secret{old.key, min(old.from, w.now), old.until}
			}
		}
		k, end := w.keys[m.Prefix], w.now+m.GraceSeconds*1000
		w.secrets[k.secret], w.secrets[name+".secret"] = secret{m.Prefix, end, end}, secret{m.Prefix, never, never}
		k.secret = name + ".secret"
	case *pb.RevokeKeyRequest:
		w.keys[m.Prefix].revoked = true
	case *pb.PutEndUserRequest:
		w.putEndUser(m)
	case *pb.UpdateEndUserRequest:
		w.pauseEndUser(m)
	case *pb.UpdateUserRequest:
		w.pauseUser(m.UserId, m.Disabled)
	case *pb.MoveGroupRequest:
		w.moveGroup(m)
	case *pb.MoveKeyRequest:
		w.moveKey(m)
	case *pb.DeleteEndUserRequest:
		delete(w.records, recordID{m.GroupId, m.EndUser})
	case *pb.PutUserRequest:
		w.users[m.UserId] = m.Policy
		w.pauseUser(m.UserId, m.Disabled)
	case *pb.DeleteUserRequest:
		delete(w.users, m.UserId)
		delete(w.pausedUsers, m.UserId)
	case *pb.PutModelRequest:
		w.putModel(m)
	case *pb.DeleteModelRequest:
		delete(w.models, m.Slug)
	case *pb.WithdrawGrantRequest:
		w.withdraw(m.GrantId)
	default:
		panic(failf("unknown call", "add %T to world.change", m))
	}
}

// updated returns a copy of a record with the fields that a mask names taken from a request. With no
// mask it takes those that are set.
func updated[M proto.Message](old M, request proto.Message, mask []string) M {
	var take func(into, from protoreflect.Message, prefix string)
	take = func(into, from protoreflect.Message, prefix string) {
		for _, field := range fieldsOf(into.Descriptor()) {
			source := from.Descriptor().Fields().ByName(field.Name())
			switch {
			case source == nil:
			case field.Name() == "metadata":
				take(into.Mutable(field).Message(), from.Get(source).Message(), "metadata.")
			case len(mask) > 0 && !slices.Contains(mask, prefix+string(field.Name())):
			case from.Has(source):
				into.Set(field, from.Get(source))
			case len(mask) > 0:
				into.Clear(field)
			}
		}
	}
	next := proto.CloneOf(old)
	take(next.ProtoReflect(), request.ProtoReflect(), "")
	return next
}

// lose forgets what a restart or a loss of Redis takes with it.
func (w *world) lose(windows, reservations bool) {
	if windows {
		clear(w.bursts)
	}
	if reservations {
		w.flushed = w.now + 1
	}
	for i := range w.requests {
		r := &w.requests[i]
		r.chargeLost, r.steady = r.chargeLost || windows, r.steady && !windows
		r.excessLost = r.excessLost || windows && r.settled()
		r.forgotten = r.forgotten || reservations && !r.settled() && !r.reaped
	}
}
