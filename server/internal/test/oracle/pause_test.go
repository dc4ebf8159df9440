package oracle

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func pauseRecipes() map[string]recipe {
	return map[string]recipe{
		"CreateGroupRequest|CreateKeyRequest|UpdateGroupRequest|UpdateKeyRequest|PutUserRequest|PutEndUserRequest.disabled": {.1, nil},

		"UpdateUserRequest|UpdateEndUserRequest.disabled": {1, among(true, true, false)},
		"UpdateUserRequest.user_id":                       {1, among(users...)},
		"UpdateEndUserRequest.group_id":                   {1, by((*drawer).nearGroup)},
		"UpdateEndUserRequest.end_user":                   {1, among(endUsers...)},
		"PutEndUserRequest.default_limits": {.4, from(func(d *drawer, m *pb.PutEndUserRequest) any {
			return len(m.Limits) == 0 && m.Tier == nil && d.chance(.5)
		})},
	}
}

// resumption returns the call that ends a pause on a path, or nil if it has none.
func (w *world) resumption(p path) proto.Message {
	switch {
	case w.keyOn(p).GetDisabled():
		return &pb.UpdateKeyRequest{GroupId: p.group, Prefix: p.key, Disabled: new(false)}
	case w.pausedUsers[p.user]:
		return &pb.UpdateUserRequest{UserId: p.user, Disabled: new(false)}
	}
	for _, id := range w.lineage(p.group) {
		if w.groups[id].GetDisabled() {
			return &pb.UpdateGroupRequest{GroupId: id, Disabled: new(false)}
		}
		if w.records[recordID{id, p.endUser}].GetDisabled() {
			return &pb.UpdateEndUserRequest{GroupId: id, EndUser: p.endUser, Disabled: new(false)}
		}
	}
	return nil
}

// resume soon ends a pause that holds the traffic up, since nothing else is tried while it lasts.
func (d *drawer) resume() proto.Message {
	if d.key == "" || !d.chance(.3) {
		return nil
	}
	return d.resumption(d.pathOf(d.key, "", pick(d, endUsers), ""))
}

func (w *world) putEndUser(m *pb.PutEndUserRequest) {
	id, record := recordID{m.GroupId, m.EndUser}, proto.CloneOf(m)
	record.DefaultLimits = cmp.Or(m.DefaultLimits, new(m.Disabled != nil && len(m.Limits) == 0 && m.Tier == nil))
	record.Disabled = cmp.Or(m.Disabled, new(w.records[id].GetDisabled()))
	w.records[id] = record
}

func (w *world) pauseEndUser(m *pb.UpdateEndUserRequest) {
	id := recordID{m.GroupId, m.EndUser}
	if old := w.records[id]; old != nil {
		w.records[id] = updated(old, m, nil)
	} else if m.GetDisabled() {
		w.putEndUser(updated(&pb.PutEndUserRequest{}, m, nil))
	}
}

func (w *world) pauseUser(id string, disabled *bool) {
	if disabled == nil {
		return
	}
	if w.pausedUsers[id] = *disabled; *disabled && w.users[id] == nil {
		w.users[id] = &pb.Policy{}
	}
}

// limitingRecord returns an end user's record on a group, unless it keeps the default limits.
func (w *world) limitingRecord(group, endUser string) *pb.PutEndUserRequest {
	if record := w.records[recordID{group, endUser}]; !record.GetDefaultLimits() {
		return record
	}
	return nil
}

// scheduled draws the limits of a schedule entry, which is at times a lockdown.
func (d *drawer) scheduled() []*pb.Limit {
	limits := d.limits(anyLimit)
	switch l := limits[0]; {
	case l.Soft || !d.chance(.12):
	case l.Type == cost:
		l.Usd = "0"
	default:
		l.Threshold = new(int64(0))
	}
	return limits
}

func (r rule) locksDown() bool { return r.source == "schedule" && locks(r.limit) }

func locks(l *pb.Limit) bool { return threshold(l) == 0 && !l.Soft }

// checkLockdown wants a denial to say when the lockdown ends, or to name a time over a month away.
func (w *world) checkLockdown(r rule, d *pb.Denial) string {
	locked := func(at int64) bool {
		return slices.ContainsFunc(scheduledLimits(r.owner.policy, at), locks)
	}
	w.seen.add("denial by a lockdown")
	if wait := d.GetRetryAfterMs(); d.Code != d.Counter+"_limit" || wait <= 0 || !locked(w.now+wait-1) || locked(w.now+wait) && wait < 31*day {
		return "the lockdown does not end then"
	}
	return ""
}
