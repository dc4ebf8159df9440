package demo

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/api"
)

// act is something that the operator does while the history is generated.
type act struct {
	// after is the share of the history that comes before it.
	after     float64
	procedure string
	request   proto.Message
}

// story lists what happens to the customers of a workspace that has the sample tree, in order. halfway is the
// time in the middle of the history.
func story(w *catalog.Workspace, halfway time.Time) []act {
	id := func(group string) string { return w.GroupByExternalID(group).ID() }
	prefix := func(name string) string {
		keys, _, _ := w.SearchKeys(catalog.KeySearch{Text: name}, catalog.Page{Size: 1})
		return keys[0].Spec.Prefix
	}
	payment := func(name, usd string) *weirv1.CreateGrantRequest {
		return &weirv1.CreateGrantRequest{
			GroupId: id("demo-tenant-prepaid"), Type: weirv1.LimitType_LIMIT_TYPE_COST, Unit: weirv1.LimitUnit_LIMIT_UNIT_TOTAL, Usd: usd,
			IdempotencyKey: name, Note: "A generated payment",
		}
	}
	return []act{
		{0, rpc.GrantServiceCreateGrantProcedure, payment("demo-payment-1", "2")},
		{0, rpc.WorkspaceServiceCreateTokenProcedure, &weirv1.CreateTokenRequest{Name: "Product lead (generated)", Scopes: []string{"read"}, GroupId: new(id("demo-product"))}},
		{0.1, rpc.KeyServiceUpdateKeyProcedure, &weirv1.UpdateKeyRequest{GroupId: id("demo-tenant-free"), Prefix: prefix("trial"), ExpiresAt: timestamppb.New(halfway)}},
		{0.4, rpc.GroupServiceMoveGroupProcedure, &weirv1.MoveGroupRequest{GroupId: id("demo-tenant-startup"), ParentGroupId: new(id("demo-reseller"))}},
		{0.6, rpc.GrantServiceCreateGrantProcedure, payment("demo-payment-2", "3")},
		{0.7, rpc.KeyServiceRevokeKeyProcedure, &weirv1.RevokeKeyRequest{GroupId: id("demo-platform"), Prefix: prefix("leaked")}},
		{0.8, rpc.GroupServiceUpdateGroupProcedure, &weirv1.UpdateGroupRequest{GroupId: id("demo-tenant-overdue"), Disabled: new(true)}},
		{0.9, rpc.GrantServiceCreateGrantProcedure, &weirv1.CreateGrantRequest{
			GroupId: id("demo-tenant-startup"), Type: weirv1.LimitType_LIMIT_TYPE_TOKEN, Unit: weirv1.LimitUnit_LIMIT_UNIT_WEEK, Reset_: true,
			IdempotencyKey: "demo-reset-1", Note: "A generated gesture of goodwill",
		}},
	}
}

// tellStory generates the history, with the operator's acts at their places in it. ctx has the operator.
func tellStory(ctx context.Context, a *api.API, t *traffic, history time.Duration) error {
	for _, act := range story(a.Catalog.Snapshot().Workspace(catalog.DefaultWorkspace), a.Catalog.Now().Add(history/2)) {
		if err := t.catchUp(ctx, time.Duration((1-act.after)*float64(history))); err != nil {
			return err
		}
		if _, err := api.Call[proto.Message](ctx, a, act.procedure, act.request); err != nil {
			return err
		}
	}
	return t.catchUp(ctx, 0)
}
