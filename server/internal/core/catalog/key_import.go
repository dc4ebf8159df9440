package catalog

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

const (
	// MaxImportedKeys bounds an import, during which no other write can run.
	MaxImportedKeys = 100_000
	minImportedKey  = 20
)

// ImportKeys adopts keys that were made elsewhere. Its errors quote no value, since a secret may have
// been put in any field.
func (tx *Tx) ImportKeys(keys []*weirv1.ExistingKey) (*weirv1.ImportKeysResponse, error) {
	if len(keys) == 0 || len(keys) > MaxImportedKeys {
		return nil, fault.Field("keys", "must hold from 1 to %d keys", MaxImportedKeys)
	}
	if tx.format == 1 {
		return nil, TooNew("keys")
	}
	response, listed := &weirv1.ImportKeysResponse{}, make(map[hash]bool, len(keys))
	for i, existing := range keys {
		item, err := tx.importKey(existing, listed)
		if err != nil {
			return nil, fault.Under(fmt.Sprintf("keys[%d]", i), err)
		}
		if response.Items = append(response.Items, item); item.Skipped {
			response.Skipped++
		} else {
			response.Imported++
		}
	}
	return response, nil
}

// importKey adds a key unless its group has it. listed has the secrets that came before it.
func (tx *Tx) importKey(existing *weirv1.ExistingKey, listed map[hash]bool) (*weirv1.ImportedKey, error) {
	sum, field, err := hashOfExisting(existing)
	if err != nil {
		return nil, err
	}
	group, err := tx.groupNamed(existing.Group)
	if err = fault.First(err, checkLabel("name", existing.GetName(), existing.Key, sum), checkLabel("user", existing.GetUser(), existing.Key, sum)); err != nil {
		return nil, err
	}
	if listed[sum] {
		return nil, knownSecret(field, "repeats an earlier key of this import")
	}
	listed[sum] = true

	claim, known := tx.claimTo(sum)
	owner := claim.key
	if !known {
		owner = tx.mintedFor(existing.Key)
	}
	switch {
	case owner == nil && tx.Whole().mintedFor(existing.Key) != nil:
		return nil, errKeyUsed
	case owner == nil:
	case owner.Revoked():
		return nil, knownSecret(field, "belongs to the revoked key %s", owner.Spec.Prefix)
	case hash(owner.Hash) != sum:
		return nil, knownSecret(field, "was replaced when the key %s was rotated", owner.Spec.Prefix)
	case owner.Spec.GroupId != group.ID():
		return nil, knownSecret(field, "belongs to the key %s, of another group", owner.Spec.Prefix)
	default:
		return &weirv1.ImportedKey{Prefix: owner.Spec.Prefix, GroupId: group.ID(), Skipped: true}, nil
	}

	spec := &weirv1.Key{Prefix: tx.newPrefix(), GroupId: group.ID(), Name: existing.Name, UserId: existing.User, ExpiresAt: existing.ExpiresAt, CreatedAt: tx.Time()}
	st := tx.newState()
	st.Hash, st.Imported = sum[:], true
	_, err = tx.putKey(nil, spec, st)
	return &weirv1.ImportedKey{Prefix: spec.Prefix, GroupId: group.ID()}, err
}

func knownSecret(field, format string, args ...any) error {
	refusal := fault.Field(field, format, args...)
	refusal.Kind, refusal.Code = fault.Duplicate, "already_exists"
	return refusal
}

// groupNamed finds a live group by its id, or else by its external id.
func (w *Workspace) groupNamed(name string) (*Group, error) {
	if group := w.GroupNamed(name); group != nil {
		return group, nil
	}
	return nil, fault.Field("group", "must be the id or the external id of a group")
}

// hashOfExisting returns the hash of a key's secret, and the field that gave it.
func hashOfExisting(existing *weirv1.ExistingKey) (sum hash, field string, err error) {
	switch key := existing.Key; {
	case key != "" && existing.Sha256 != "":
		err = fault.Field("key", "cannot be given together with sha256")
	case existing.Sha256 != "":
		sum, err = parseHash(existing.Sha256)
		return sum, "sha256", err
	case key == "":
		err = fault.Field("key", "or sha256 is required")
	case strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }):
		err = fault.Field("key", "must hold only visible ASCII characters")
	case len(key) < minImportedKey || len(key) > fault.MaxText:
		err = fault.Field("key", "must have %d to %d characters", minImportedKey, fault.MaxText)
	}
	return hashOf(existing.Key), "key", err
}

func parseHash(text string) (hash, error) {
	sum, err := hex.DecodeString(text)
	if err != nil || len(sum) != sha256.Size {
		return hash{}, fault.Field("sha256", "must be 64 hexadecimal digits")
	}
	// An export writes this for a row that has no key.
	if hash(sum) == hashOf("") {
		return hash{}, fault.Field("sha256", "is the hash of an empty key")
	}
	return hash(sum), nil
}

// checkLabel keeps a key's secret out of a field that lists and the audit log show.
func checkLabel(field, label, secret string, sum hash) error {
	if secret != "" && strings.Contains(label, secret) || hashOf(label) == sum {
		return fault.Field(field, "must not hold the key itself")
	}
	return fault.Text(field, label)
}

// KeyByHash returns the key that has or had the secret with a hexadecimal SHA-256, even if it is revoked.
func (w *Workspace) KeyByHash(text string) (*Key, error) {
	sum, err := parseHash(text)
	if err != nil {
		return nil, err
	}
	if claim, known := w.claimTo(sum); known {
		return claim.key, nil
	}
	return nil, fault.Missing("sha256", "key")
}
