package catalog

import (
	"crypto/sha256"
	"encoding/base32"
	"math"
	"strings"

	"github.com/tidwall/btree"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// grant is a stored grant. One that has been withdrawn stays, so that a repeat of its request adds nothing.
type grant struct {
	spec *weirv1.Grant
	// room is what it adds, which is nothing once it is withdrawn.
	room policy.Grant
	state
}

// HolderOf returns whose counter a grant is on.
func HolderOf(spec *weirv1.Grant) policy.Holder {
	switch {
	case spec.Key != nil:
		return policy.Holder{Kind: policy.KeyScope, ID: *spec.Key, EndUser: spec.GetEndUser()}
	case spec.UserId != nil:
		return policy.Holder{Kind: policy.UserScope, ID: *spec.UserId, EndUser: spec.GetEndUser()}
	}
	return policy.Holder{Kind: policy.GroupScope, ID: spec.GetGroupId(), EndUser: spec.GetEndUser()}
}

func holderKey(h policy.Holder) string { return joinKey(h.EndUser, joinKey(string(h.Kind), h.ID)) }

func (w *Workspace) setGrant(spec *weirv1.Grant, st state) (err error) {
	room := policy.Grant{Model: spec.GetModel(), Type: spec.Type, Unit: spec.Unit, At: spec.CreatedAt.AsTime(), Amount: spec.GetAmount()}
	if spec.Usd != nil {
		if room.Amount, err = money.Parse(*spec.Usd, money.Max); err != nil {
			return fault.Field("usd", "%v", err)
		}
	}
	if spec.WithdrawnAt != nil {
		room.Amount = 0
	}
	if spec.Reset_ {
		room.Reset = room.Amount
	}
	next, holder := &grant{spec, room, st}, HolderOf(spec)
	if old, ok := w.grants.Get(spec.Id); ok {
		room.Amount, room.Reset = room.Amount-old.room.Amount, room.Reset-old.room.Reset
	}
	w.indexGrant(next)
	w.sumsFor(holder).Set(holderKey(holder), w.GrantsOf(holder).With(room))
	return nil
}

func (w *Workspace) indexGrant(g *grant) {
	w.grants.Set(g.spec.Id, g)
	w.grantsNewestFirst.Set(positionKey(math.MaxInt64-g.Position), g)
}

// GrantsOf returns all that a holder has been granted, which may be nothing.
func (w *Workspace) GrantsOf(holder policy.Holder) *policy.Grants {
	if found := w.grantsOf(holder); found != nil {
		return found
	}
	return &policy.Grants{Holder: holder}
}

func (w *Workspace) sumsFor(holder policy.Holder) *btree.Map[string, *policy.Grants] {
	if holder.EndUser != "" {
		return &w.grantedToEndUsers
	}
	return &w.granted
}

func (w *Workspace) grantsOf(holder policy.Holder) *policy.Grants {
	found, _ := w.sumsFor(holder).Get(holderKey(holder))
	return found
}

// HasGrantedTo reports whether an end user of this name has a grant in any scope.
func (w *Workspace) HasGrantedTo(endUser string) bool {
	if endUser == "" || w.grantedToEndUsers.Len() == 0 {
		return false
	}
	for range valuesWithPrefix(&w.grantedToEndUsers, joinKey(endUser, "")) {
		return true
	}
	return false
}

// GrantsIn returns the grants on a chain's scopes, and on an end user's counters in them.
func (w *Workspace) GrantsIn(chain *policy.Chain, endUser string) (all []*policy.Grants) {
	if w.grants.Len() == 0 {
		return nil
	}
	for _, scope := range append([]*policy.Scope{chain.Key, chain.User}, chain.Groups...) {
		if scope == nil {
			continue
		}
		if found := w.grantsOf(policy.Holder{Kind: scope.Kind, ID: scope.ID}); found != nil {
			all = append(all, found)
		}
		if found := w.grantsOf(policy.Holder{Kind: scope.Kind, ID: scope.ID, EndUser: endUser}); found != nil && endUser != "" {
			all = append(all, found)
		}
	}
	return all
}

// GrantID derives a grant's id from its idempotency key. A group's token gets other ids for the same keys, so it
// cannot use up the keys of other callers.
func (w *Workspace) GrantID(idempotencyKey string) string {
	sum := sha256.Sum256([]byte(joinKey(w.ID+w.Top, idempotencyKey)))
	return "grt_" + strings.ToLower(base32.StdEncoding.EncodeToString(sum[:15]))
}

// Grant returns a grant by its id.
func (w *Workspace) Grant(id string) (*weirv1.Grant, error) {
	if found, ok := w.grants.Get(id); ok {
		return found.spec, nil
	}
	return nil, fault.Missing("grant_id", "grant")
}

// ListGrants returns a page of the grants that a request's filters let through, the newest first.
func (w *Workspace) ListGrants(page Page, request *weirv1.ListGrantsRequest) ([]*weirv1.Grant, *weirv1.Pagination) {
	is := func(want, got string) bool { return want == "" || want == got }
	return paged(&w.grantsNewestFirst, "", page, func(g *grant) *weirv1.Grant {
		if is(request.GroupId, g.spec.GetGroupId()) && is(request.Key, g.spec.GetKey()) && is(request.UserId, g.spec.GetUserId()) && is(request.EndUser, g.spec.GetEndUser()) {
			return g.spec
		}
		return nil
	})
}

// PutGrant stores a new grant.
func (tx *Tx) PutGrant(spec *weirv1.Grant) error {
	return tx.put("create", grantKind, spec.Id, spec, tx.newState())
}

// WithdrawGrant takes a grant's room away, unless that has been done, and returns the grant.
func (tx *Tx) WithdrawGrant(id string) (*weirv1.Grant, error) {
	spec, err := tx.Grant(id)
	if err != nil || spec.WithdrawnAt != nil {
		return spec, err
	}
	old, _ := tx.grants.Get(id)
	spec = proto.CloneOf(spec)
	spec.WithdrawnAt = tx.Time()
	return spec, tx.put("withdraw", grantKind, id, spec, old.state)
}
