package admission

import (
	"encoding/binary"
	"encoding/json"
	"slices"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// MaxReservationAge is how long after its admission a reservation can be used at all. The ledger
// must keep its rows for longer, since they are what makes a Settle count once.
const MaxReservationAge = 33 * 24 * time.Hour

// Settlement is the answer to one Settle.
type Settlement struct {
	Tokens, Cost int64
	Duplicate    bool
	Err          error
}

func closed(message string) error {
	return &fault.Error{Kind: fault.Closed, Code: "reservation_closed", Param: "reservation", Message: message}
}

var (
	errTooLate = closed("The reservation expired more than 24 hours ago, and its estimate stays charged.")
	errNotOpen = closed("The reservation has been settled, or its lease has ended.")
)

// ending is a reservation on its way out: first into the ledger, and then out of the meter.
type ending struct {
	reservation
	entry ledger.Entry
	// prompts is set if a Settle's tokens are those of several.
	prompts []money.Tokens
	route   *route
	// version is that of the configuration behind route.
	version int64
	// reaped says that the meter, and not a caller, has brought it.
	reaped bool
	// summed is the time up to which the bases that hold it have been summed again.
	summed meter.Instant
	op     meter.Op
	// err is the failure of the meter's half.
	err error

	scopeRoom [6]meter.Scope
}

// Settle settles reservations, each on its own.
//
// The ledger is written first, and decides which Settle wins. The meter then applies the winner's
// figures, once, so that a retry finishes whatever an earlier call left undone.
func (s *Service) Settle(workspace string, requests []*weirv1.SettleRequest) []Settlement {
	ws, now := s.workspace(workspace), s.Meter.Now().UnixMilli()
	settlements, endings := make([]Settlement, len(requests)), make([]ending, len(requests))
	valid, entries := make([]*ending, 0, len(requests)), make([]*ledger.Entry, 0, len(requests))
	for i, request := range requests {
		if settlements[i].Err = guard.Catch(func() error { return s.beginSettle(ws, &endings[i], request, now) }); settlements[i].Err == nil {
			valid, entries = append(valid, &endings[i]), append(entries, &endings[i].entry)
		}
	}
	if s.Ledger.Record(entries) != nil {
		release(ws, slices.DeleteFunc(slices.Clone(valid), func(e *ending) bool { return e.entry.Err == nil }))
		valid = slices.DeleteFunc(valid, func(e *ending) bool { return e.entry.Err != nil })
	}
	s.finish(ws, valid)
	for i := range settlements {
		switch e, result := &endings[i], &settlements[i]; {
		case result.Err != nil:
		case e.entry.Err != nil:
			result.Err = e.entry.Err
		case e.entry.Status != ledger.Settled:
			result.Err = errTooLate
		case e.err != nil && !e.degraded:
			result.Err = e.err
		default:
			*result = Settlement{Tokens: e.entry.Tokens.Total(), Cost: e.entry.Cost, Duplicate: !e.entry.Written}
		}
	}
	return settlements
}

func (s *Service) open(ws *workspaceState, token string, now int64) (reservation, error) {
	r, err := s.signer.open(ws.id, token)
	if err == nil && now-r.at.Millis() > MaxReservationAge.Milliseconds() {
		err = errTooLate
	}
	return r, err
}

func (s *Service) beginSettle(ws *workspaceState, e *ending, request *weirv1.SettleRequest, now int64) (err error) {
	if e.reservation, err = s.open(ws, request.GetReservation(), now); err != nil {
		return err
	}
	tokens, err := checkUsage(request.Usage)
	if err != nil {
		return err
	}
	if e.prompts, err = checkPrompts(request.Usage.Prompts, tokens); err != nil {
		return err
	}
	detail, err := e.detailOf(request)
	if err != nil {
		return err
	}
	detail.SetPrompts(e.prompts)
	if err := s.describe(ws, e, ledger.Outcome{Status: ledger.Settled, Ended: now, Tokens: tokens}, now); err != nil {
		return err
	}
	e.entry.Detail = detail
	if e.entry.Cost, err = s.costOf(ws, e, request); err != nil {
		return err
	}
	e.noteSpare(&e.entry)
	if len(request.Metadata.GetFields()) > 0 {
		text, err := json.Marshal(request.Metadata.AsMap())
		if err != nil {
			return fault.Field("metadata", "must be a JSON object")
		}
		e.entry.Metadata = string(text)
	}
	return nil
}

// findRoute gives an ending today's limits on the scopes that admitted it. Its admission has passed, whatever
// this replica's clock says.
func (s *Service) findRoute(ws *workspaceState, e *ending, now int64) error {
	w, caller, err := s.callerOf(ws, &e.claim)
	if err != nil {
		return err
	}
	id, now := routeKeyOf(w, caller, e.model), max(now, e.at.Millis())
	if e.route, e.version = ws.routes.route(w, caller, id, e.subjects.EndUser, now), w.Version; e.route.placed != e.placed {
		id.former, id.placed = true, e.placed
		e.route = ws.routes.route(w, caller, id, e.subjects.EndUser, now)
	}
	return nil
}

// describe finds an ending's route, and makes its entry.
func (s *Service) describe(ws *workspaceState, e *ending, outcome ledger.Outcome, now int64) error {
	if err := s.findRoute(ws, e, now); err != nil {
		return err
	}
	e.entry = ledger.Entry{
		ID:      ledger.ID{Workspace: ws.id, Admitted: int64(e.at), Nonce: int64(binary.BigEndian.Uint64(e.nonce[:]))},
		Outcome: outcome, Key: e.key, Group: e.route.group.ID(), GroupPath: e.route.path, ExternalID: e.route.group.ExternalID(),
		User: e.user, EndUser: e.subjects.EndUser, IP: e.subjects.IP, Model: e.model, RequestID: e.requestID,
		Detail: ledger.Detail{Tier: e.tier},
	}
	return nil
}
