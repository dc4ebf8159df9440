package admission

import (
	"context"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
)

// Naming is the fields by which a request says whom it is for.
type Naming struct{ APIKey, Group, User string }

// check checks their form, and that the sender may use them.
func (n Naming) check(by *auth.Principal) error {
	switch {
	case n.Group == "" && n.APIKey == "":
		return fault.Field("api_key", "is required")
	case n.Group == "" && n.User != "":
		return fault.Field("user_id", "is only for use with group, since a key has its own user")
	case n.Group == "":
		return nil
	case n.APIKey != "":
		return fault.Field("group", "cannot be used with api_key")
	}
	return fault.First(by.Require(auth.Delegate), fault.Text("group", n.Group), fault.Text("user_id", n.User))
}

// A Finding is the caller whom a request names, unless it has a denial or an error.
type Finding struct {
	catalog.Caller
	Denial *Denial
	Err    error
	// fetching is set if the denial is for want of a provider's keys that are on their way. It is closed
	// when they have come, or failed to.
	fetching <-chan struct{}
	// lapse is set if the denial is of a key that the workspace knows.
	lapse *lapse
}

// view is the configuration on which some requests are decided.
type view struct {
	*catalog.Workspace
	format int
	// now is in Unix milliseconds.
	now       int64
	refreshed bool
}

func (s *Service) viewOf(snapshot *catalog.Snapshot, workspace string) view {
	return view{Workspace: snapshot.Workspace(workspace), format: snapshot.Format(), now: s.Meter.Now().UnixMilli()}
}

// Find returns the caller whom a request names, and the newest configuration, in which it was found.
func (s *Service) Find(ctx context.Context, by *auth.Principal, n Naming) (*catalog.Workspace, Finding) {
	if err := n.check(by); err != nil {
		return nil, Finding{Err: err}
	}
	for waited := false; ; waited = true {
		v := s.viewOf(s.Catalog.Refresh(), by.Workspace)
		v.refreshed = true
		found := s.find(&v, n)
		if found.fetching == nil || waited {
			return v.Workspace, found
		}
		s.awaitKeys(ctx, found.fetching)
	}
}

// GroupOf returns the id of the group of a key or a JWT, or "" if that cannot be told at once.
func (s *Service) GroupOf(workspace, apiKey string) string {
	v := s.viewOf(s.Catalog.Snapshot(), workspace)
	found, _ := s.lookUp(&v, Naming{APIKey: apiKey})
	return found.Group
}

func (s *Service) awaitKeys(ctx context.Context, fetching <-chan struct{}) {
	select {
	case <-fetching:
	case <-ctx.Done():
	case <-time.After(s.ProviderWait):
	}
}

// find looks a caller up. Before it gives up on one, it brings the view up to date, once.
func (s *Service) find(v *view, n Naming) Finding {
	found, known := s.lookUp(v, n)
	if !known && !v.refreshed {
		*v = s.viewOf(s.Catalog.Refresh(), v.ID)
		v.refreshed = true
		found, _ = s.lookUp(v, n)
	}
	if v.Err() != nil {
		return Finding{Err: v.Err()}
	}
	return found
}

// lookUp also reports whether its answer is one that a newer configuration would not improve.
func (s *Service) lookUp(v *view, n Naming) (_ Finding, known bool) {
	if n.Group == "" {
		key, known := v.KeyBySecret(n.APIKey, v.now)
		switch {
		case key != nil:
			return Finding{Caller: key.Caller()}, true
		case known:
			return Finding{Denial: ErrInvalidKey, lapse: v.lapseOf(n.APIKey)}, true
		case !v.HasProviders() || !identity.LooksLikeToken(n.APIKey):
			return Finding{Denial: ErrInvalidKey}, false
		}
		return s.lookUpToken(v, n.APIKey)
	}
	if v.format == 1 {
		// A replica of format 1 could neither settle nor expire a reservation without a key.
		return Finding{Err: catalog.TooNew("group")}, false
	}
	if group := v.GroupNamed(n.Group); group != nil {
		return Finding{Caller: catalog.Caller{Group: group.ID(), User: n.User}}, true
	}
	return Finding{Denial: unknownGroup(n.Group)}, false
}

// lookUpToken answers even a provider's outage with a denial. An error would let a client that fails open
// pass any false token.
func (s *Service) lookUpToken(v *view, token string) (found Finding, known bool) {
	err := guard.Catch(func() (err error) {
		found.Caller, found.fetching, err = s.Identity.Check(v.Workspace, token, v.now)
		return err
	})
	switch {
	case err == nil:
		return found, true
	case guard.IsBug(err):
		s.Log.Error("Cannot check a token", "workspace", v.ID, "error", err)
		found.Denial = ErrInvalidKey
	default:
		refusal := fault.From(err)
		found.Denial = &Denial{Code: refusal.Code, Message: refusal.Message, Param: refusal.Param}
	}
	return found, false
}

// PauseOf returns the denial of a caller who is paused, or nil.
func PauseOf(w *catalog.Workspace, caller catalog.Caller, n Naming) *Denial {
	return n.blame(Paused(w.Pause(caller)))
}

// blame makes a pause point at a field that the request has.
func (n Naming) blame(pause *Denial) *Denial {
	if pause == nil || n.Group == "" || pause.Param != "" {
		return pause
	}
	blamed := *pause
	if blamed.Param = "group"; pause.ScopeID == n.User && pause.Layer == "user" {
		blamed.Param = "user_id"
	}
	return &blamed
}

// callerOf finds a reservation's caller, whose key or group another replica may have made or moved a moment ago.
func (s *Service) callerOf(ws *workspaceState, c *claim) (*catalog.Workspace, catalog.Caller, error) {
	w := s.Catalog.Snapshot().Workspace(ws.id)
	caller, found := c.callerIn(w)
	if !found || w.Version < int64(c.placed) {
		snapshot, err := s.Catalog.Sync()
		if err != nil {
			return nil, caller, err
		}
		w = snapshot.Workspace(ws.id)
		caller, found = c.callerIn(w)
	}
	if !found && w.Err() == nil {
		return nil, caller, fault.Missing("reservation", "reservation")
	}
	return w, caller, w.Err()
}

// callerIn returns the claim's caller, with the user that the key had at the time.
func (c *claim) callerIn(w *catalog.Workspace) (_ catalog.Caller, found bool) {
	if c.key == "" {
		return catalog.Caller{Group: c.group, User: c.user}, w.AnyGroup(c.group) != nil
	}
	key := w.AnyKey(c.key)
	if key == nil {
		return catalog.Caller{}, false
	}
	return catalog.Caller{Key: key, Group: key.Spec.GroupId, User: c.user}, true
}
