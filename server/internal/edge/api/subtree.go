package api

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Confinement is how a method keeps a group's token inside its subtree.
type Confinement int

const (
	// Refused is the default: a group's token cannot call the method.
	Refused Confinement = iota
	// byView reads only the workspace that reading, a.workspace or workspaceIn gives, which is the view of the
	// subtree, and takes its counters from a.read.
	byView
	// byTx writes through a catalog.Tx, which reads that view and judges each document.
	byTx
	// byPath reads the requests and events that were admitted under the view's top group, as reportOf selects them.
	byPath
)

// confined opens a method to groups' tokens.
func (m *Method) confined(how Confinement) *Method {
	m.Confinement = how
	return m
}

// permit fails unless a principal may call the method.
func (m *Method) permit(p *auth.Principal) error {
	if err := p.Require(m.Scopes); err != nil || p.Group == "" || m.Confinement != Refused {
		return err
	}
	return auth.ErrConfined
}

// read returns the readings of each probe that the holder of w may see.
func (a *API) read(w *catalog.Workspace, probes []admission.Probe) ([][]admission.Reading, error) {
	found, err := a.Admission.Read(w.ID, probes)
	if w.Top == "" {
		return found, err
	}
	for i, readings := range found {
		found[i] = nil
		for _, r := range readings {
			if r, visible := seenIn(w, r); visible {
				found[i] = append(found[i], r)
			}
		}
	}
	return found, err
}

// seenIn returns a reading as the holder of w may see it, if they may.
func seenIn(w *catalog.Workspace, r admission.Reading) (_ admission.Reading, visible bool) {
	rule := *r.Rule
	rule.Owner, r.Rule = w.Declarer(rule.Owner), &rule
	return r, w.Sees(r.Counter.Scope)
}

// hideOutsideLimit leaves a view the layer and the counter of a limit outside it, but not whose it is or its size.
func hideOutsideLimit(w *catalog.Workspace, e *weirv1.Event) {
	switch {
	case w.Top == "" || w.AnyGroup(e.ScopeId) != nil && e.Layer != string(policy.UserScope) && e.Layer != string(policy.ModelScope):
	case e.Layer == string(policy.KeyScope) && e.ScopeId == e.Key, e.Layer == "end_user" && e.ScopeId == e.EndUser, e.Layer == "ip" && e.ScopeId == e.ClientIp:
	default:
		e.ScopeId, e.Limit, e.LimitUsd, e.LimitModel = "", nil, nil, nil
	}
}
