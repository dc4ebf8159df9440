package oracle

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// An import in a history has one key. "k7.sha256" stands for the hash of the secret "k7.secret".

// importedSecret is the secret of a new key that a step imports. All of them begin alike.
func importedSecret(name string) string { return "company-wide-prefix-ABCDEFGHIJKL-" + name }

func hexHash(secret string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(secret))) }

func importRecipes() map[string]recipe {
	return map[string]recipe{
		"ImportKeysRequest.keys":    {1, by(func(d *drawer) []*pb.ExistingKey { return several(d, 1, &pb.ExistingKey{}) })},
		"ImportKeysRequest.dry_run": {.25, nil},
		"ExistingKey.group":         {1, by((*drawer).leafGroup)},
		"ExistingKey.key":           {.5, from(func(d *drawer, m *pb.ExistingKey) any { return d.existingSecret(m) })},
		"ExistingKey.sha256": {1, from(func(d *drawer, m *pb.ExistingKey) any {
			if m.Key != "" {
				return nil
			}
			secret := d.existingSecret(m)
			if name, known := strings.CutSuffix(secret, ".secret"); known {
				return name + ".sha256"
			}
			return hexHash(secret)
		})},
		"ExistingKey.name":       {.5, among("app")},
		"ExistingKey.user":       {.5, among(users...)},
		"ExistingKey.expires_at": {.4, recordRecipes()["CreateKeyRequest|RegisterKeyRequest|UpdateKeyRequest.expires_at"].draw},
	}
}

// existingSecret draws a new secret, or one that the workspace has had, mostly for the group that had it.
func (d *drawer) existingSecret(m *pb.ExistingKey) string {
	if d.chance(.6) {
		return importedSecret(fmt.Sprint("k", d.serial))
	}
	secret := pick(d, slices.Sorted(maps.Keys(d.secrets)))
	if home := d.keys[d.secrets[secret].key].GroupId; !d.groups[home].deleted && d.chance(.7) {
		m.Group = home
	}
	return secret
}

// importOf says whether the workspace has had an import's secret, and whether the import then skips it.
func (w *world) importOf(m *pb.ImportKeysRequest) (known, skipped bool) {
	text := m.Keys[0].Key + strings.Replace(m.Keys[0].Sha256, ".sha256", ".secret", 1)
	had, known := w.secrets[text]
	k := w.keys[had.key]
	return known, known && !k.revoked && k.secret == text && k.GroupId == m.Keys[0].Group
}

func (w *world) importKey(name string, m *pb.ImportKeysRequest) {
	if known, _ := w.importOf(m); !known && !m.DryRun {
		k := m.Keys[0]
		w.change(name, &pb.CreateKeyRequest{GroupId: k.Group, Name: k.Name, UserId: k.User, ExpiresAt: k.ExpiresAt})
	}
}
