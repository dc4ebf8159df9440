package oracle

import (
	"maps"
	"slices"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func callerRecipes() map[string]recipe {
	return map[string]recipe{
		"AdmitRequest.api_key": {.85, by((*drawer).apiKey)},
		"AdmitRequest.group":   {1, from(func(d *drawer, m *pb.AdmitRequest) any { return when(m.ApiKey == "", d.callersGroup()) })},
		"AdmitRequest.user_id": {.7, from(func(d *drawer, m *pb.AdmitRequest) any { return when(m.ApiKey == "", pick(d, users)) })},
	}
}

// callersGroup mostly names the group of the step's key, so that requests with and without a key meet.
func (d *drawer) callersGroup() string {
	id := d.keys[d.key].GroupId
	if d.chance(.2) {
		id = pick(d, slices.Sorted(maps.Keys(d.groups)))
	}
	switch {
	case d.chance(.05):
		return "no-such-group"
	case d.chance(.5):
		return d.groups[id].Metadata.GetExternalEntityId()
	}
	return id
}

// groupNamed returns the id of the live group with an id or an external id, or "".
func (w *world) groupNamed(name string) string {
	for id, g := range w.groups {
		if !g.deleted && (id == name || g.Metadata.GetExternalEntityId() == name) {
			return id
		}
	}
	return ""
}

// knows reports whether a request names a live group, or a secret that a key has had.
func (w *world) knows(m *pb.AdmitRequest) bool {
	_, known := w.secrets[m.ApiKey]
	return known || m.Group != "" && w.groupNamed(m.Group) != ""
}

// pathFor returns the path of a request that the world knows, on a model.
func (w *world) pathFor(m *pb.AdmitRequest, model string) path {
	if m.Group == "" {
		return w.pathOf(w.secrets[m.ApiKey].key, model, m.EndUser, m.ClientIp)
	}
	return w.pathIn(w.groupNamed(m.Group), m.UserId, model, m.EndUser, m.ClientIp)
}

// keyOn returns a path's key, which is empty if it has none.
func (w *world) keyOn(p path) *key {
	if p.key == "" {
		return &key{CreateKeyRequest: &pb.CreateKeyRequest{GroupId: p.group}}
	}
	return w.keys[p.key]
}

// sameCaller reports whether two paths share their request ids.
func (p path) sameCaller(other path) bool {
	return p.key == other.key && (p.key != "" || p.group == other.group && p.user == other.user)
}

// judgeCaller checks that a request is denied for whom it names only if it should be, and reports whether it was.
func (w *world) judgeCaller(m *pb.AdmitRequest, response *pb.AdmitResponse) (denied bool, _ *failure) {
	if m.Group != "" {
		if denied = response.GetDenial().GetCode() == "unknown_group"; denied == w.knows(m) {
			return true, failf("wrong group", "%s is live: %t, and got %s", m.Group, w.knows(m), messageText(response))
		}
		w.seen.addIf(denied, "denial unknown_group")
		return denied, nil
	}
	s, known := w.secrets[m.ApiKey]
	k := w.keys[s.key]
	live := known && k.live(w.now)
	switch denied = response.GetDenial().GetCode() == "invalid_api_key"; {
	case denied && live && w.now < s.from:
		return true, failf("wrong denial", "%s is a valid key", m.ApiKey)
	case denied:
		w.seen.add("denial invalid_api_key")
		return true, nil
	case !live || w.now >= s.until:
		return true, failf("dead key", "%s is unknown, revoked or expired, and got %s", m.ApiKey, messageText(response))
	}
	w.seen.addIf(m.ApiKey != k.secret, "an old secret in its grace")
	return false, nil
}
