package catalog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// revoked is the until of a secret whose key has been revoked.
const revoked = math.MinInt64

// secretEntry says that a secret opens a key until a time in Unix milliseconds. This file calls that a claim. It
// holds all that Admit checks, so that a lookup follows no pointer.
type secretEntry struct {
	hash  hash
	until int64
	key   *Key
	// borrowed says that the secret may have been minted for another key: it was imported, or was
	// registered and begins as a minted one does.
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
	borrowed := k.Imported || len(prefix) == mintedPrefix+1 && prefix[mintedPrefix] == '.'
	entries := []secretEntry{{hash(k.Hash), until, k, borrowed}}
	if k.OldHash != nil {
		entries = append(entries, secretEntry{hash(k.OldHash), min(until, k.OldHashUntil), k, borrowed})
	}
	for _, former := range k.FormerHashes {
		entries = append(entries, secretEntry{hash: hash(former), key: k})
	}
	return entries
}

// maxFormerHashes bounds the document of a key that is rotated very often.
const maxFormerHashes = 1000

// hashesExcept returns the hashes of the secrets that a key has had, except kept. Past maxFormerHashes it drops
// the oldest but the first. A rotated secret can still be recognised by its prefix, and the first, if it was
// imported, cannot.
func (k *Key) hashesExcept(kept []byte) [][]byte {
	all := slices.DeleteFunc(slices.Concat(k.FormerHashes, [][]byte{k.OldHash, k.Hash}), func(sum []byte) bool { return sum == nil || bytes.Equal(sum, kept) })
	if extra := len(all) - maxFormerHashes; extra > 0 {
		return slices.Delete(all, 1, 1+extra)
	}
	return all
}

// claimTo returns the claim that decides what a secret opens: a revoked key's, or else the oldest key's.
func (w *Workspace) claimTo(sum hash) (owner secretEntry, known bool) {
	w.secrets.Ascend(secretEntry{hash: sum}, func(claim secretEntry) bool {
		if claim.hash != sum {
			return false
		}
		if !known || claim.until == revoked {
			owner, known = claim, true
		}
		return true
	})
	return owner, known
}

// KeyBySecret returns the key that a secret opens at a time in Unix milliseconds, or nil. known is
// false if the secret is nobody's, so that a newer snapshot might have it.
//
// Format 1 let a minted secret be registered as a second key, and kept no hash of one that was rotated
// away, which can therefore be imported by its hash. Such a secret opens only the key for which it was
// minted, even once that has been rotated, and nothing if either key has been revoked.
func (w *Workspace) KeyBySecret(secret string, now int64) (key *Key, known bool) {
	owner, known := w.claimTo(hashOf(secret))
	if !known || now >= owner.until {
		return nil, known
	}
	if owner.borrowed {
		if minted := w.mintedFor(secret); minted != nil && minted != owner.key {
			return nil, true
		}
	}
	return owner.key, true
}

// mintedFor returns the key whose minted and rotated secrets have the form of this one, or nil. That
// finds a secret whose hash was not kept.
func (w *Workspace) mintedFor(secret string) *Key {
	if dot := len(secret) - secretLength - 1; (dot == mintedPrefix || dot == registeredPrefix) && secret[dot] == '.' {
		return w.AnyKey(secret[:dot])
	}
	return nil
}

// hasHadSecret reports whether a secret is, or ever was, that of one of the workspace's keys. Every secret
// that a registered key has had begins with its prefix.
func (w *Workspace) hasHadSecret(secret string) bool {
	_, hashed := w.claimTo(hashOf(secret))
	return hashed || w.mintedFor(secret) != nil || w.AnyKey(secret[:registeredPrefix]) != nil
}
