package console

import (
	"errors"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

const (
	// previewSeconds is the longest that a person waits for a preview, and previewRows the most in each of its lists.
	previewSeconds = 15
	previewRows    = 10
)

// proposalOf returns the simulation of a write, or nil if it is not one that can be previewed.
func proposalOf(write proto.Message) *weirv1.SimulateConfigRequest {
	switch write := write.(type) {
	case *weirv1.UpdateGroupRequest:
		return &weirv1.SimulateConfigRequest{UpdateGroup: write}
	case *weirv1.UpdateKeyRequest:
		return &weirv1.SimulateConfigRequest{UpdateKey: write}
	case *weirv1.PutUserRequest:
		return &weirv1.SimulateConfigRequest{PutUser: write}
	case *weirv1.PutEndUserRequest:
		return &weirv1.SimulateConfigRequest{PutEndUser: write}
	case *weirv1.PutModelRequest:
		return &weirv1.SimulateConfigRequest{PutModel: write}
	}
	return nil
}

// canPreview reports whether the editor of a write has a preview. A group's token gets none, since what a
// replay denies depends on the limits and the traffic of the whole workspace.
func (v *visit) canPreview(write proto.Message) bool {
	return v.principal.Group == "" && proposalOf(write) != nil
}

// errHeldBack is what a write gives during a preview, in place of being made.
var errHeldBack = errors.New("the write was held back for a preview")

// preview is what an edit would have done to the last week's requests.
type preview struct {
	*weirv1.SimulateConfigResponse
	// Spend is the difference without its sign, and SpendsMore that sign.
	Spend      string
	SpendsMore bool
	Rows       []effectRow
}

type effectRow struct {
	*weirv1.SimulatedEffect
	LimitName, Amount          string
	Scope, GroupLink, CallerOf link
}

// previewOf simulates the write that save makes. So a preview is of the very request that saving would send.
func previewOf[M proto.Message](v *visit, request M, save func(M) error) (*preview, error) {
	v.heldBack = request
	err := save(request)
	proposal := proposalOf(v.heldBack)
	if v.heldBack = nil; !errors.Is(err, errHeldBack) {
		return nil, err
	}
	proposal.Limit, proposal.MaxSeconds = new(int32(previewRows)), new(int32(previewSeconds))
	result, err := call[*weirv1.SimulateConfigResponse](v, rpc.ConfigServiceSimulateConfigProcedure, proposal)
	if err != nil {
		return nil, err
	}
	p := &preview{SimulateConfigResponse: result}
	p.Spend, p.SpendsMore = strings.CutPrefix(result.SpendSavedUsd, "-")
	for _, e := range append(result.Denials, result.OtherEffects...) {
		row := effectRow{SimulatedEffect: e, LimitName: words(e.Code), GroupLink: v.groupLink(e.GetGroupId()), CallerOf: v.linkTo("user", e.GetUserId(), "")}
		if row.Scope = v.scopeLink(e.GetLayer(), e.GetScopeId(), e.GetGroupId()); row.Scope.URL == "" && v.workspace.AnyGroup(e.GetScopeId()) != nil {
			// The edit renames the group's layer.
			row.Scope = v.groupLink(e.GetScopeId())
		}
		if e.Key != nil {
			row.CallerOf = v.keyLink(*e.Key)
		}
		if e.Limit != nil {
			line := v.limitLines([]*weirv1.Limit{e.Limit}, "")[0]
			row.LimitName, row.Amount = line.Name, line.Amount
		}
		p.Rows = append(p.Rows, row)
	}
	return p, nil
}
