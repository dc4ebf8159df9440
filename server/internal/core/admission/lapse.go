package admission

import (
	"cmp"

	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// A lapse is what the operator may know of a key that is refused as invalid, and its holder may not.
type lapse struct {
	key *catalog.Key
	// path is its group's place, and reason one of catalog's states.
	path, reason string
}

// lapseOf explains a secret that the workspace knows, and that opens nothing.
func (v *view) lapseOf(secret string) *lapse {
	key := v.KeyThatHad(secret)
	if key == nil || v.Err() != nil {
		return nil
	}
	return &lapse{key, v.Path(v.AnyGroup(key.Spec.GroupId)), cmp.Or(key.Lapse(v.now), catalog.SecretReplaced)}
}

// file puts an event under the key.
func (l *lapse) file(e *Event) {
	e.Key, e.Group, e.GroupPath, e.User, e.Reason = l.key.Spec.Prefix, l.key.Spec.GroupId, l.path, l.key.Spec.GetUserId(), l.reason
}

// ReportLapse files the denial of a request that was turned away before its body was read, if its key is known.
func (s *Service) ReportLapse(workspace string, found Finding, clientIP string) {
	if found.lapse == nil || s.Observe == nil {
		return
	}
	event := Event{Kind: Denied, Code: InvalidKey, Time: s.Meter.Now(), Workspace: workspace}
	// The holder is told only that the key is invalid, whatever the address is like.
	event.IP, _ = AddressOf("", clientIP)
	found.lapse.file(&event)
	s.Observe(event)
}
