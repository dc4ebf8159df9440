package reconcile

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// completed returns an entry with what it leaves to the workspace filled in.
func (a *applier) completed(entry *weirv1.ConfigGroup) (*weirv1.ConfigGroup, error) {
	switch {
	case entry.Standalone == nil && entry.KeepModels == nil:
		return entry, nil
	case entry.GetStandalone() && a.request.Prune:
		return nil, fault.Field("standalone", "describes one group, so it cannot be applied with prune, which would delete all the others")
	}
	present := &weirv1.ConfigGroup{Models: []*weirv1.ModelConfig{{Slug: policy.AnyModel}}}
	if g := a.tx.GroupByExternalID(entry.ExternalEntityId); g != nil {
		present = exportGroup(a.tx.Workspace, g)
	}
	whole := proto.CloneOf(entry)
	whole.Standalone, whole.KeepModels = nil, nil
	if entry.GetStandalone() {
		whole.Parent, whole.Name, whole.Layer = cmp.Or(entry.Parent, present.Parent), cmp.Or(entry.Name, present.Name), cmp.Or(entry.Layer, present.Layer)
	}
	if entry.GetKeepModels() && len(entry.Models) == 0 {
		whole.Models = present.Models
	}
	return whole, nil
}
