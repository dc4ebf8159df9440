package oracle

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func recordRecipes() map[string]recipe {
	const (
		groupWrites = "CreateGroupRequest|UpdateGroupRequest"
		keyWrites   = "CreateKeyRequest|RegisterKeyRequest|UpdateKeyRequest"
	)
	return map[string]recipe{
		"CreateGroupRequest.metadata": {1, nil},
		"UpdateGroupRequest.metadata": {.1, nil},
		"CreateGroupRequest.models":   {1, by((*drawer).modelConfigs)},
		"UpdateGroupRequest.models":   {.4, by((*drawer).modelConfigs)},
		groupWrites + ".policy":       {.8, nil},
		"GroupMetadata.name":          {.3, among("Support")},
		"GroupMetadata.layer":         {.3, among("org", "team")},
		"GroupMetadata.external_entity_id": {1, by(func(d *drawer) any {
			return when(d.method == "CreateGroup", fmt.Sprint("tenant-", d.serial))
		})},
		"CreateGroupRequest.hierarchy":     {1, nil},
		"GroupHierarchy.limit_enforcement": {.8, nil},
		"GroupHierarchy.parent_group_id": {1, from(func(d *drawer, h *pb.GroupHierarchy) any {
			parent := d.leafGroup()
			if parent == "" || len(d.lineage(parent)) == 5 || d.chance(.15) {
				return nil
			}
			if cascades[h.LimitEnforcement] != d.groups[parent].cascading {
				h.Reset()
			}
			return parent
		})},
		"UpdateGroupRequest|UpdateKeyRequest.update_mask": {1, (*drawer).mask},

		"UpdateGroupRequest|PutEndUserRequest.group_id":                   {1, by((*drawer).nearGroup)},
		"DeleteGroupRequest|CreateKeyRequest|RegisterKeyRequest.group_id": {1, by((*drawer).leafGroup)},
		"UpdateKeyRequest|RotateKeyRequest|RevokeKeyRequest.group_id":     {1, by(func(d *drawer) string { return d.keys[d.key].GroupId })},
		"UpdateKeyRequest|RotateKeyRequest|RevokeKeyRequest.prefix":       {1, by(func(d *drawer) string { return d.key })},
		"RotateKeyRequest.grace_seconds":                                  {.7, among[int64](1, 60, 86400)},
		keyWrites + ".name":                                               {.2, among("app")},
		keyWrites + ".user_id":                                            {.5, among(users...)},
		keyWrites + ".models":                                             {.12, by(func(d *drawer) []string { return some(d, 4, slices.Concat([]string{anyModel, "chat*"}, slugs)) })},
		keyWrites + ".policy":                                             {.5, nil},
		keyWrites + ".expires_at": {.15, by(func(d *drawer) any {
			return timestamppb.New(time.UnixMilli(d.now + pick(d, []int64{minute, day, 40 * day})))
		})},
		"RegisterKeyRequest.key": {1, by(func(d *drawer) string {
			if len(d.secrets) > 0 && d.chance(.3) {
				return pick(d, slices.Sorted(maps.Keys(d.secrets)))
			}
			return fmt.Sprintf("%016x-registered-ABCDEFGHIJKLMNOP", d.Uint64())
		})},

		"PutEndUserRequest.end_user": {1, among(endUsers...)},
		"PutEndUserRequest.limits":   {.85, limitsWhere(anyLimit)},
		"PutEndUserRequest.tier": {.5, from(func(d *drawer, m *pb.PutEndUserRequest) any {
			tier := pick(d, slices.DeleteFunc(slices.Clone(tiers), func(tier string) bool { return !d.hasTier(m.GroupId, tier) }))
			if tier == "" {
				return nil
			}
			m.Limits = nil
			return tier
		})},
		"DeleteEndUserRequest.group_id": {1, by(func(d *drawer) string { return d.record.group })},
		"DeleteEndUserRequest.end_user": {1, by(func(d *drawer) string { return d.record.endUser })},

		"PutUserRequest.user_id":    {1, among(users...)},
		"PutUserRequest.policy":     {1, nil},
		"DeleteUserRequest.user_id": {1, by(func(d *drawer) string { return pick(d, slices.Sorted(maps.Keys(d.users))) })},
		"PutModelRequest.slug": {1, by(func(d *drawer) string {
			if len(d.models) == 0 && d.chance(.8) {
				return anyModel
			}
			return pick(d, slices.Concat([]string{anyModel, "ch*", "chat*"}, slugs))
		})},
		"PutModelRequest.policy": {.4, nil},
		"PutModelRequest.price": {1, by(func(d *drawer) any {
			if d.chance(.15) {
				return when(d.chance(.75), &pb.Price{InputUsdPerMillion: "0", OutputUsdPerMillion: "0"})
			}
			return fill(d, &pb.Price{})
		})},
		"DeleteModelRequest.slug": {1, by(func(d *drawer) string { return pick(d, slices.Sorted(maps.Keys(d.models))) })},
	}
}
