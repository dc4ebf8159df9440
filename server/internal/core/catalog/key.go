package catalog

import (
	"iter"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const maxGraceSeconds = 30 * 86_400

// Key is a customer's API key.
type Key struct {
	Spec  *weirv1.Key
	Scope *policy.Scope
	state
}

func parseKey(spec *weirv1.Key, st state) (*Key, error) {
	rules, err := policy.ParseRules(spec.Policy)
	return &Key{spec, &policy.Scope{Kind: policy.KeyScope, ID: spec.Prefix, History: st.History, Rules: rules, Disabled: spec.GetDisabled()}, st}, err
}

func (w *Workspace) setKey(spec *weirv1.Key, st state) error {
	key, err := parseKey(spec, st)
	if err == nil {
		w.indexKey(key)
	}
	return err
}

func (w *Workspace) indexKey(key *Key) {
	spec, st := key.Spec, key.state
	if old, replaced := w.keys.Set(spec.Prefix, key); replaced {
		w.keysByGroup.Delete(joinKey(old.Spec.GroupId, positionKey(old.Position)))
		for _, entry := range old.secretEntries() {
			w.secrets.Delete(entry)
		}
	}
	setOrDelete(&w.keysByGroup, joinKey(spec.GroupId, positionKey(st.Position)), key, st.live())
	for _, entry := range key.secretEntries() {
		w.secrets.Set(entry)
	}
}

// AnyKey returns a key even if it has been revoked, or nil.
func (w *Workspace) AnyKey(prefix string) *Key {
	key, _ := w.keys.Get(prefix)
	return key
}

// Revoked reports whether the key has been revoked.
func (k *Key) Revoked() bool { return !k.live() }

// Key returns a key of a group that has not been revoked.
func (w *Workspace) Key(groupID, prefix string) (*Key, error) {
	if _, err := w.Group(groupID); err != nil {
		return nil, err
	}
	if key := w.AnyKey(prefix); key != nil && key.live() && key.Spec.GroupId == groupID {
		return key, nil
	}
	return nil, fault.Missing("prefix", "key")
}

// Keys yields a group's keys that have not been revoked, oldest first.
func (w *Workspace) Keys(groupID string) iter.Seq[*Key] {
	return valuesWithPrefix(&w.keysByGroup, joinKey(groupID, ""))
}

// ListKeys returns a page of Keys.
func (w *Workspace) ListKeys(page Page, groupID string) ([]*weirv1.Key, *weirv1.Pagination) {
	return paged(&w.keysByGroup, joinKey(groupID, ""), page, func(k *Key) *weirv1.Key { return k.Spec })
}

// CreateKey mints a key from a spec without a prefix, and returns it with its secret.
func (tx *Tx) CreateKey(spec *weirv1.Key) (key *Key, secret string, err error) {
	spec.Prefix = tx.newPrefix()
	secret = spec.Prefix + "." + randomText(secretLength)
	key, err = tx.addKey(spec, secret)
	return key, secret, err
}

func (tx *Tx) newPrefix() string {
	return newID("wk_", func(prefix string) bool { return tx.Whole().AnyKey(prefix) != nil })
}

var errKeyUsed error = &fault.Error{Kind: fault.Duplicate, Code: "already_exists", Param: "key", Message: "key has been used before, or has the same first 16 characters as a present or revoked key."}

// RegisterKey adopts a secret, with a spec that has no prefix.
func (tx *Tx) RegisterKey(spec *weirv1.Key, secret string) (*Key, error) {
	if err := checkRegistered(secret); err != nil {
		return nil, err
	}
	if tx.Whole().hasHadSecret(secret) {
		return nil, errKeyUsed
	}
	spec.Prefix = secret[:registeredPrefix]
	return tx.addKey(spec, secret)
}

func (tx *Tx) addKey(spec *weirv1.Key, secret string) (*Key, error) {
	st := tx.newState()
	st.Hash, spec.CreatedAt = storedHash(secret), tx.Time()
	return tx.putKey(nil, spec, st)
}

// UpdateKey replaces the fields that the request names.
func (tx *Tx) UpdateKey(request *weirv1.UpdateKeyRequest) (*Key, error) {
	old, err := tx.Key(request.GroupId, request.Prefix)
	if err != nil {
		return nil, err
	}
	spec, err := patched(old.Spec, request, "name", "user_id", "models", "policy", "expires_at", "disabled")
	if err != nil {
		return nil, err
	}
	if spec.Disabled = ResolveDisabled(spec.Disabled, false); onlyPauses(old.Spec, spec) {
		err = tx.put("update", keyKind, spec.Prefix, spec, old.state)
		return tx.AnyKey(spec.Prefix), err
	}
	return tx.putKey(old, spec, old.state)
}

func (tx *Tx) putKey(old *Key, spec *weirv1.Key, st state) (*Key, error) {
	group, err := tx.Group(spec.GroupId)
	if err != nil {
		return nil, err
	}
	spec.UserId, spec.Disabled = orUnset(spec.UserId), ResolveDisabled(spec.Disabled, false)
	key, err := parseKey(spec, st)
	if err = fault.First(fault.Text("name", spec.GetName()), fault.Text("user_id", spec.GetUserId()), policy.CheckSlugs("models", spec.Models), err); err != nil {
		return nil, err
	}
	if spec.ExpiresAt != nil && !spec.ExpiresAt.IsValid() {
		return nil, fault.Field("expires_at", "must be a valid time")
	}
	chain := &policy.Chain{Key: key.Scope, User: tx.UserScope(spec.GetUserId()), Lineage: tx.Lineage(group)}
	if err := fault.First(checkNoTiers(spec.Policy), chain.CheckFallback()); err != nil {
		return nil, err
	}
	var listed []string
	if old != nil {
		st, listed = tx.recounted(st, old.Scope.Quotas(), key.Scope.Quotas()), old.Spec.Models
	}
	if err := tx.checkPatterns("models", listed, spec.Models); err != nil {
		return nil, err
	}
	action := upsertAction(old != nil)
	if old == nil && st.Imported {
		action = "import"
	}
	err = tx.put(action, keyKind, spec.Prefix, spec, st)
	return tx.AnyKey(spec.Prefix), err
}

// RotateKey gives a key a new secret, and returns the key with it. The grace of an earlier rotation
// ends at once.
func (tx *Tx) RotateKey(request *weirv1.RotateKeyRequest) (key *Key, secret string, err error) {
	if key, err = tx.Key(request.GroupId, request.Prefix); err != nil {
		return nil, "", err
	}
	if err := fault.Range("grace_seconds", request.GraceSeconds, 0, maxGraceSeconds); err != nil {
		return nil, "", err
	}
	secret = key.Spec.Prefix + "." + randomText(secretLength)
	st := key.state
	st.Hash, st.OldHash, st.OldHashUntil = storedHash(secret), nil, 0
	if request.GraceSeconds > 0 {
		st.OldHash, st.OldHashUntil = key.Hash, tx.stamp.At+request.GraceSeconds*1000
	}
	// Format 1 has no place for them, and a rotation cannot wait for the end of an upgrade.
	if tx.format > 1 {
		st.FormerHashes = key.hashesExcept(st.OldHash)
	}
	return key, secret, tx.put("rotate", keyKind, key.Spec.Prefix, key.Spec, st)
}

// RevokeKey ends a key for good.
func (tx *Tx) RevokeKey(groupID, prefix string) error {
	key, err := tx.Key(groupID, prefix)
	if err != nil {
		return err
	}
	return tx.put("revoke", keyKind, prefix, key.Spec, tx.deleted(key.state))
}

func checkNoTiers(spec *weirv1.Policy) error {
	if len(spec.GetTiers()) > 0 {
		return fault.Field("policy.tiers", "is only for groups, which hold the end-user records that choose a tier")
	}
	return nil
}
