package api

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func (a *API) createGrant(ctx context.Context, request *weirv1.CreateGrantRequest) (*weirv1.CreateGrantResponse, error) {
	spec, amount, err := parseGrant(request)
	if err != nil {
		return nil, err
	}
	// A payment's webhook may follow the write that made its budget, through another replica.
	w, err := a.workspace(ctx)
	if err != nil {
		return nil, err
	}
	if err := w.CheckGrantee(catalog.HolderOf(spec)); err != nil {
		return nil, err
	}
	spec.Id = w.GrantID(spec.IdempotencyKey)
	if first, err := w.Grant(spec.Id); err == nil {
		return &weirv1.CreateGrantResponse{Grant: first}, checkRepeat(first, spec)
	}
	limit, err := a.limitFor(w, spec)
	if err != nil {
		return nil, err
	}
	if spec.Model != nil {
		// One of a family's models stands for the family.
		spec.Model = new(limit.Counter.Model)
	}
	var settled int64
	if spec.Reset_ {
		if settled, err = a.settledIn(ctx, w, limit); err != nil {
			return nil, err
		}
	}
	response := &weirv1.CreateGrantResponse{Grant: spec}
	return response, a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) error {
		if first, err := tx.Grant(spec.Id); err == nil {
			response.Grant = first
			return checkRepeat(first, spec)
		}
		granted, reset := tx.GrantsOf(catalog.HolderOf(spec)).On(limit.Counter, limit.Rule.Limit)
		if spec.Reset_ {
			amount = max(0, settled-reset)
		}
		if most := meter.MaxAmount - limit.Rule.Amount - granted; amount > most {
			return fault.Field(roomField(spec), "would take the limit past %s", limit.Rule.Format(meter.MaxAmount))
		}
		if spec.CreatedAt = timestampAt(limit.At); !limit.Rule.IsTotal() {
			spec.ExpiresAt = timestampAt(limit.Counter.End)
		}
		setRoom(spec, amount)
		return tx.PutGrant(spec)
	})
}

// settledIn leaves out what is only reserved, since part of that will be given back. A request is not.
func (a *API) settledIn(ctx context.Context, w *catalog.Workspace, limit admission.Reading) (int64, error) {
	if limit.Rule.Measure == meter.Requests {
		return limit.Used, nil
	}
	// Open lacks the reservations from before the quota was last rebuilt, and the scan those that have just been settled.
	scanned := []admission.Reading{limit}
	_, err := a.Admission.AddReserved(ctx, w.ID, scanned)
	return limit.Used - max(limit.Open, scanned[0].Reserved), err
}

func roomField(spec *weirv1.Grant) string {
	if spec.Type == weirv1.LimitType_LIMIT_TYPE_COST {
		return "usd"
	}
	return "amount"
}

func setRoom(spec *weirv1.Grant, amount int64) {
	if spec.Type == weirv1.LimitType_LIMIT_TYPE_COST {
		spec.Usd = new(money.Format(amount))
	} else {
		spec.Amount = &amount
	}
}

// parseGrant checks a request's form, and returns the grant as far as the request says it.
func parseGrant(request *weirv1.CreateGrantRequest) (spec *weirv1.Grant, amount int64, err error) {
	spec = &weirv1.Grant{Type: request.Type, Unit: request.Unit, Reset_: request.Reset_, IdempotencyKey: request.IdempotencyKey}
	for _, field := range []struct {
		name, value string
		into        **string
	}{
		{"group_id", request.GroupId, &spec.GroupId}, {"key", request.Key, &spec.Key}, {"user_id", request.UserId, &spec.UserId},
		{"end_user", request.EndUser, &spec.EndUser}, {"model", request.Model, &spec.Model}, {"note", request.Note, &spec.Note},
	} {
		if err = fault.First(err, fault.Text(field.name, field.value)); field.value != "" {
			*field.into = &field.value
		}
	}
	if named := slices.DeleteFunc([]*string{spec.GroupId, spec.Key, spec.UserId}, func(s *string) bool { return s == nil }); len(named) != 1 {
		err = fault.First(err, fault.Field("group_id", "or key or user_id is required, and only one of them"))
	}
	if request.Model == policy.AnyModel {
		err = fault.First(err, fault.Field("model", `must name a model, since the limits of "*" count each one apart`))
	}
	if err = fault.First(err, fault.RequiredText("idempotency_key", request.IdempotencyKey), policy.CheckQuotaKind(request.Type, request.Unit)); err != nil {
		return nil, 0, err
	}
	if amount, err = roomOf(request); !request.Reset_ {
		setRoom(spec, amount)
	}
	return spec, amount, err
}

func roomOf(request *weirv1.CreateGrantRequest) (int64, error) {
	switch budget := request.Type == weirv1.LimitType_LIMIT_TYPE_COST; {
	case request.Reset_ && (request.Amount != nil || request.Usd != ""):
		return 0, fault.Field("reset", "cannot be given together with amount or usd")
	case request.Reset_:
		return 0, nil
	case !budget && request.Usd != "":
		return 0, fault.Field("usd", "is only for COST; give amount")
	case !budget:
		return request.GetAmount(), fault.Range("amount", request.GetAmount(), 1, policy.MaxThreshold)
	case request.Amount != nil:
		return 0, fault.Field("amount", "must be left out for COST, which takes usd")
	}
	amount, err := money.Parse(request.Usd, money.Max)
	if err != nil {
		return 0, fault.Field("usd", "%v", err)
	}
	if amount == 0 {
		return 0, fault.Field("usd", "must be above 0")
	}
	return amount, nil
}

// checkRepeat refuses a request that has the idempotency key of another one. Their notes may differ.
func checkRepeat(first, again *weirv1.Grant) error {
	first = proto.CloneOf(first)
	if first.Note, first.CreatedAt, first.ExpiresAt, first.WithdrawnAt = again.Note, nil, nil, nil; first.Reset_ {
		first.Amount, first.Usd = nil, nil
	}
	if prefix, isFamily := strings.CutSuffix(first.GetModel(), "*"); isFamily && strings.HasPrefix(again.GetModel(), prefix) {
		first.Model = again.Model
	}
	if !proto.Equal(first, again) {
		return fault.Field("idempotency_key", "was used for the grant %s, which differs from this one", first.Id)
	}
	return nil
}

// limitFor reads the limit that a grant is for: the hard one, if there is a soft one too.
func (a *API) limitFor(w *catalog.Workspace, spec *weirv1.Grant) (found admission.Reading, _ error) {
	probe, err := probeOf(w, &weirv1.ListCountersRequest{GroupId: spec.GetGroupId(), Key: spec.GetKey(), UserId: spec.GetUserId(), EndUser: spec.GetEndUser(), Model: spec.GetModel()})
	if err != nil {
		return found, err
	}
	readings, err := a.read(w, []admission.Probe{probe})
	if err != nil {
		return found, err
	}
	for _, r := range readings[0] {
		if r.Counter.IsHeldBy(catalog.HolderOf(spec)) && isOnModel(r, spec.Model) && r.Rule.Type == spec.Type && r.Rule.Unit == spec.Unit && (found.Rule == nil || !r.Rule.Soft) {
			found = r
		}
	}
	if found.Rule == nil {
		return found, fault.Field("type", "and unit must be those of a quota or budget on this very %s, with the same end_user and model; "+
			"a grant cannot make a limit, or lift an ancestor's", catalog.HolderOf(spec).Kind)
	}
	return found, nil
}

// isOnModel reports whether a limit that was read for a grant's model, or for none, is the sort that it names.
func isOnModel(r admission.Reading, model *string) bool {
	// A pattern that no group lists has been read as one model, which nobody calls.
	_, listed := r.Rule.Owner.Models[r.Counter.Model]
	return (r.Counter.Model != "") == (model != nil) && (listed || !strings.HasSuffix(r.Counter.Model, "*"))
}

func getGrant(w *catalog.Workspace, request *weirv1.GetGrantRequest) (*weirv1.GetGrantResponse, error) {
	spec, err := w.Grant(request.GrantId)
	return &weirv1.GetGrantResponse{Grant: spec}, err
}

func listGrants(w *catalog.Workspace, request *weirv1.ListGrantsRequest) (*weirv1.ListGrantsResponse, error) {
	page, err := catalog.ParsePage(request.Limit, request.Cursor)
	if err != nil {
		return nil, err
	}
	items, pagination := w.ListGrants(page, request)
	return &weirv1.ListGrantsResponse{Items: items, Pagination: pagination}, nil
}

func withdrawGrant(tx *catalog.Tx, request *weirv1.WithdrawGrantRequest) (*weirv1.WithdrawGrantResponse, error) {
	spec, err := tx.WithdrawGrant(request.GrantId)
	return &weirv1.WithdrawGrantResponse{Grant: spec}, err
}
