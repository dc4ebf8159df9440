package catalog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
)

// revoked is the end of a secret whose key has been revoked.
const revoked = math.MinInt64

// secretEntry is a key's claim to a secret, until a time in Unix milliseconds. It holds all that
// Admit checks, so that a lookup follows no pointer.
type secretEntry struct {
	hash  hash
	until int64
	key   *Key
	// borrowed says that the key was registered with a secret that begins as a minted one does.
	borrowed bool
}

// secretBefore puts the claims to one secret in the order of their keys' creation, after an entry
// without a key.
func secretBefore(a, b secretEntry) bool {
	if x, y := binary.BigEndian.Uint64(a.hash[:]), binary.BigEndian.Uint64(b.hash[:]); x != y {
		return x < y
	}
	if order := bytes.Compare(a.hash[:], b.hash[:]); order != 0 {
		return order < 0
	}
	if a.key == nil || b.key == nil {
		return b.key != nil
	}
	return cmp.Or(cmp.Compare(a.key.Position, b.key.Position), cmp.Compare(a.key.Spec.Prefix, b.key.Spec.Prefix)) < 0
}

func (k *Key) secretEntries() []secretEntry {
	prefix, until := k.Spec.Prefix, int64(math.MaxInt64)
	if !k.live() {
		until = revoked
	} else if k.Spec.ExpiresAt != nil {
		until = k.Spec.ExpiresAt.AsTime().UnixMilli()
	}
	borrowed := len(prefix) == mintedPrefix+1 && prefix[mintedPrefix] == '.'
	entries := []secretEntry{{hash(k.Hash), until, k, borrowed}}
	if k.OldHash != nil {
		entries = append(entries, secretEntry{hash(k.OldHash), min(until, k.OldHashUntil), k, borrowed})
	}
	return entries
}

// KeyBySecret returns the key that a secret opens at a time in Unix milliseconds, or nil. known is
// false if the secret is nobody's, so that a newer snapshot might have it.
//
// Format 1 let a minted secret be registered as a second key. Such a secret opens only the key for
// which it was minted, even once that has been rotated, and nothing if either key has been revoked.
func (w *Workspace) KeyBySecret(secret string, now int64) (key *Key, known bool) {
	var owner secretEntry
	sum := hashOf(secret)
	w.secrets.Ascend(secretEntry{hash: sum}, func(claim secretEntry) bool {
		if claim.hash != sum {
			return false
		}
		if !known || claim.until == revoked {
			owner, known = claim, true
		}
		return true
	})
	if !known || now >= owner.until || owner.borrowed && w.mayHaveMinted(secret) {
		return nil, known
	}
	return owner.key, true
}

// mayHaveMinted reports whether a secret has the form of those minted for one of the workspace's
// keys. That finds one that was rotated away, whose hash is no longer kept.
func (w *Workspace) mayHaveMinted(secret string) bool {
	return len(secret) == mintedPrefix+1+secretLength && secret[mintedPrefix] == '.' && w.AnyKey(secret[:mintedPrefix]) != nil
}

// knows reports whether a secret is, or ever was, that of one of the workspace's keys. Every secret
// that a registered key has had begins with its prefix.
func (w *Workspace) knows(secret string) bool {
	_, hashed := w.KeyBySecret(secret, 0)
	return hashed || w.mayHaveMinted(secret) || w.AnyKey(secret[:registeredPrefix]) != nil
}
