package reconcile

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// maxPrefix is the length of a registered key's prefix, which is longer than a minted one's.
const maxPrefix = 16

func keyChange(action string, g *catalog.Group, key *weirv1.Key) *weirv1.ConfigChange {
	return &weirv1.ConfigChange{Action: action, Kind: "key", Name: key.GetName(), Group: new(g.ExternalID()), Prefix: &key.Prefix}
}

func (a *applier) applyKeys(g *catalog.Group, wanted []*weirv1.ConfigKey) error {
	matches, unlisted, err := a.matchKeys(g, wanted)
	if err != nil {
		return err
	}
	for i, entry := range wanted {
		entry = proto.CloneOf(entry)
		entry.Disabled = catalog.ResolveDisabled(entry.Disabled, matches[i] != nil && matches[i].Spec.GetDisabled())
		if matches[i] == nil {
			err = a.mintKey(g, entry)
		} else {
			err = a.updateKey(g, matches[i], entry)
		}
		if err != nil {
			return under(fmt.Sprintf("keys[%d]", i), err)
		}
	}
	if !a.request.PruneKeys {
		a.response.UnlistedKeys += int32(len(unlisted))
		return nil
	}
	for _, key := range unlisted {
		if err := a.tx.RevokeKey(g.ID(), key.Spec.Prefix); err != nil {
			return err
		}
		a.record(keyChange(Delete, g, key.Spec))
	}
	return nil
}

// matchKeys returns the key, or nil, for each entry, and the group's keys that no entry matches.
func (a *applier) matchKeys(g *catalog.Group, wanted []*weirv1.ConfigKey) (matches, unlisted []*catalog.Key, err error) {
	matches = make([]*catalog.Key, len(wanted))
	taken := map[string]bool{}
	var byName []int
	for i, entry := range wanted {
		path, prefix := fmt.Sprintf("keys[%d].prefix", i), entry.GetPrefix()
		switch key := a.tx.AnyKey(prefix); {
		case len(prefix) > maxPrefix:
			return nil, nil, fault.Field(path, "must be a key's prefix, and not the whole key")
		case taken[prefix]:
			return nil, nil, fault.Field(path, "repeats an earlier key's")
		case prefix == "" || key == nil && !a.offline:
			byName = append(byName, i)
		case key != nil && key.Revoked():
			return nil, nil, fault.Field(path, "belongs to a revoked key; remove the entry, or remove the prefix to mint a new key")
		case key != nil && a.leaves(g, key):
			return nil, nil, fault.Field(path, "repeats that of a key in the group %q", a.keyGroups[prefix])
		case key != nil && key.Spec.GroupId != g.ID() && !a.request.Move:
			return nil, nil, fault.Field(path, "belongs to a key of the group %q, and a key cannot move without --move", a.tx.AnyGroup(key.Spec.GroupId).ExternalID())
		default:
			matches[i], taken[prefix] = key, true
		}
	}

	named, asked := map[string][]*catalog.Key{}, map[string]bool{}
	for key := range a.tx.Keys(g.ID()) {
		if a.leaves(g, key) {
			taken[key.Spec.Prefix] = true
		} else if !taken[key.Spec.Prefix] {
			named[key.Spec.GetName()] = append(named[key.Spec.GetName()], key)
		}
	}
	for _, i := range byName {
		path, name := fmt.Sprintf("keys[%d].name", i), wanted[i].GetName()
		switch found := named[name]; {
		case name == "":
			return nil, nil, fault.Field(path, "is required for a key without the prefix of one in this workspace")
		case asked[name]:
			return nil, nil, fault.Field(path, "repeats %q; keys that share a name each need their prefix", name)
		case len(found) > 1:
			return nil, nil, fault.Field(path, "matches %d keys; add the prefix of one, such as %s", len(found), found[0].Spec.Prefix)
		case len(found) == 1:
			matches[i], taken[found[0].Spec.Prefix] = found[0], true
		}
		asked[name] = true
	}
	return matches, slices.DeleteFunc(slices.Collect(a.tx.Keys(g.ID())), func(key *catalog.Key) bool { return taken[key.Spec.Prefix] }), nil
}

func (a *applier) mintKey(g *catalog.Group, entry *weirv1.ConfigKey) error {
	key, secret, err := a.tx.CreateKey(&weirv1.Key{
		GroupId: g.ID(), Name: entry.Name, UserId: entry.UserId, Models: entry.Models, Policy: entry.Policy, ExpiresAt: entry.ExpiresAt, Disabled: entry.Disabled,
	})
	if err != nil {
		return err
	}
	change := keyChange(Create, g, key.Spec)
	change.ApiKey, change.Fields = &secret, Difference(nil, entry, "prefix", "name")
	if a.request.DryRun {
		change.ApiKey, change.Prefix = nil, nil
	}
	a.record(change)
	return nil
}

func (a *applier) updateKey(g *catalog.Group, key *catalog.Key, entry *weirv1.ConfigKey) error {
	fields, err := a.moveKey(g, key)
	if fields = append(fields, Difference(exportKey(key), entry, "prefix")...); err != nil || len(fields) == 0 {
		return err
	}
	key, err = a.tx.UpdateKey(&weirv1.UpdateKeyRequest{
		GroupId: g.ID(), Prefix: key.Spec.Prefix, Name: entry.Name, UserId: entry.UserId, Models: entry.Models, Policy: entry.Policy, ExpiresAt: entry.ExpiresAt,
		Disabled: entry.Disabled, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"name", "user_id", "models", "policy", "expires_at", "disabled"}},
	})
	if err != nil {
		return err
	}
	change := keyChange(Update, g, key.Spec)
	change.Fields = fields
	a.record(change)
	return nil
}
