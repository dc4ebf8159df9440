package catalog

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The states of a key, and of a secret that a key has had.
const (
	KeyActive  = "active"
	KeyPaused  = "paused"
	KeyExpired = "expired"
	KeyRevoked = "revoked"
	// SecretReplaced is a secret that was rotated away, of a key that works.
	SecretReplaced = "replaced"
)

// Lapse says why a key opens nothing at a time in Unix milliseconds: KeyRevoked or KeyExpired. It is empty for any other key.
func (k *Key) Lapse(now int64) string {
	switch {
	case k.Revoked():
		return KeyRevoked
	case k.Spec.ExpiresAt != nil && k.Spec.ExpiresAt.AsTime().UnixMilli() <= now:
		return KeyExpired
	}
	return ""
}

// RevokedAt is when a revoked key was revoked.
func (k *Key) RevokedAt() time.Time { return time.UnixMilli(k.DeletedAt) }

// KeyStatus is a key's Lapse, or else KeyPaused if it, its user or a group above it is paused, or else KeyActive.
func (w *Workspace) KeyStatus(key *Key, now int64) string {
	if lapse := key.Lapse(now); lapse != "" {
		return lapse
	}
	if w.Pause(key.Caller()) != nil {
		return KeyPaused
	}
	return KeyActive
}

// KeyThatHad returns the key that has or had a secret, or nil.
func (w *Workspace) KeyThatHad(secret string) *Key {
	claim, _ := w.claimTo(hashOf(secret))
	return claim.key
}

// PastedKey returns the key whose secret, present, former or mistyped, is in some text, or nil. The text may have
// more around it, as a header or a line of a script does.
func (w *Workspace) PastedKey(text string) *Key {
	key, _ := w.PastedSecret(text)
	return key
}

// PastedSecret is PastedKey, and also returns the part of the text that was taken for the secret.
func (w *Workspace) PastedSecret(text string) (_ *Key, secret string) {
	words := strings.FieldsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune("\"'`=:,;", r) })
	words = slices.Concat(strings.Fields(text), words)
	// An imported key may begin with another key's prefix, so every hash comes first.
	for _, word := range words {
		if key := w.KeyThatHad(word); key != nil {
			return key, word
		}
	}
	for _, word := range words {
		if len(word) <= registeredPrefix {
			continue
		}
		if key := w.AnyKey(word[:registeredPrefix]); key != nil {
			return key, word
		}
		if key := w.AnyKey(word[:mintedPrefix]); key != nil && word[mintedPrefix] == '.' {
			return key, word
		}
	}
	return nil, ""
}

// KeySearch selects keys, the revoked ones too. An empty field matches all.
type KeySearch struct {
	// Text is a whole key, the start of a prefix, or a part of the name of a key, its user or its group.
	Text string
	// Subtree is a group's id, and Status is as KeyStatus gives it at Now.
	Subtree, Status string
	Now             int64
}

// SearchKeys returns a page of keys, newest first, and where the next page begins if there is one.
func (w *Workspace) SearchKeys(search KeySearch, page Page) (found []*Key, next string, _ error) {
	before, err := strconv.ParseInt(cmp.Or(page.After, "0"), 10, 64)
	if err != nil {
		return nil, "", ErrCursor
	}
	text, candidates := strings.ToLower(search.Text), valuesWithPrefix(&w.keys, "")
	if key := cmp.Or(w.AnyKey(search.Text), w.PastedKey(search.Text)); key != nil {
		text, candidates = "", slices.Values([]*Key{key})
	}
	has := func(name string) bool { return text == "" || strings.Contains(strings.ToLower(name), text) }
	type verdict struct{ within, named bool }
	groups := map[string]verdict{}
	for key := range candidates {
		group, known := groups[key.Spec.GroupId]
		if !known {
			g := w.AnyGroup(key.Spec.GroupId)
			group = verdict{search.Subtree == "" || strings.Contains(w.Path(g), "/"+search.Subtree+"/"), has(g.ExternalID()) || has(g.Spec.Metadata.GetName())}
			groups[g.ID()] = group
		}
		// Prefixes are random, so a part from the middle of one would match by chance.
		named := group.named || has(key.Spec.GetName()) || has(key.Spec.GetUserId()) || strings.HasPrefix(strings.ToLower(key.Spec.Prefix), text)
		if group.within && named && (before == 0 || key.Position < before) && (search.Status == "" || search.Status == w.KeyStatus(key, search.Now)) {
			found = append(found, key)
		}
	}
	slices.SortFunc(found, func(a, b *Key) int { return cmp.Compare(b.Position, a.Position) })
	if len(found) > page.Size {
		found, next = found[:page.Size], strconv.FormatInt(found[page.Size-1].Position, 10)
	}
	return found, next, nil
}
