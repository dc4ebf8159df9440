package admission

import (
	"encoding/binary"
	"encoding/json"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/ledger"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/money"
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
	route *route
	op    meter.Op
	// err is the failure of the meter's half.
	err error

	counterRoom [6]meter.Counter
}

// Settle settles reservations, each on its own.
//
// The ledger is written first, and decides which Settle wins. The meter then applies the winner's
// figures, once, so that a retry finishes whatever an earlier call left undone.
func (s *Service) Settle(workspace string, requests []*weirv1.SettleRequest) []Settlement {
	sp, now := s.space(workspace), s.Meter.Now().UnixMilli()
	settlements, endings := make([]Settlement, len(requests)), make([]ending, len(requests))
	valid, entries := make([]*ending, 0, len(requests)), make([]*ledger.Entry, 0, len(requests))
	for i, request := range requests {
		if settlements[i].Err = s.beginSettle(sp, &endings[i], request, now); settlements[i].Err == nil {
			valid, entries = append(valid, &endings[i]), append(entries, &endings[i].entry)
		}
	}
	ledgerErr := s.Ledger.Record(entries)
	if ledgerErr != nil {
		release(sp, valid)
	} else {
		s.finish(sp, valid)
	}
	for i := range settlements {
		switch e, result := &endings[i], &settlements[i]; {
		case result.Err != nil:
		case ledgerErr != nil:
			result.Err = ledgerErr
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

func (s *Service) open(sp *space, token string, now int64) (reservation, error) {
	r, err := s.signer.open(sp.id, token)
	if err == nil && now-r.at.Millis() > MaxReservationAge.Milliseconds() {
		err = errTooLate
	}
	return r, err
}

func (s *Service) beginSettle(sp *space, e *ending, request *weirv1.SettleRequest, now int64) (err error) {
	if e.reservation, err = s.open(sp, request.GetReservation(), now); err != nil {
		return err
	}
	tokens, err := checkUsage(request.Usage)
	if err != nil {
		return err
	}
	outcome := ledger.Outcome{Status: ledger.Settled, Ended: now, Tokens: tokens, Cost: e.price.Cost(tokens)}
	if outcome.Cost > money.Max {
		return tooDear("usage")
	}
	if err := s.describe(sp, e, outcome, now); err != nil {
		return err
	}
	if len(request.Metadata.GetFields()) > 0 {
		text, err := json.Marshal(request.Metadata.AsMap())
		if err != nil {
			return fault.Field("metadata", "must be a JSON object")
		}
		e.entry.Metadata = string(text)
	}
	return nil
}

// keyOf finds a reservation's key, which another replica may have made a moment ago.
func (s *Service) keyOf(sp *space, prefix string) (*catalog.Workspace, *catalog.Key, error) {
	w := s.Catalog.Snapshot().Workspace(sp.id)
	if w.AnyKey(prefix) == nil {
		snapshot, err := s.Catalog.Sync()
		if err != nil {
			return nil, nil, err
		}
		w = snapshot.Workspace(sp.id)
	}
	if key := w.AnyKey(prefix); key != nil {
		return w, key, nil
	}
	return nil, nil, fault.Missing("reservation", "reservation")
}

// describe finds an ending's route, and makes its entry.
func (s *Service) describe(sp *space, e *ending, outcome ledger.Outcome, now int64) error {
	w, key, err := s.keyOf(sp, e.key)
	if err != nil {
		return err
	}
	e.route = sp.route(w, key, e.model, e.user, e.subjects.EndUser, now)
	e.entry = ledger.Entry{
		ID:      ledger.ID{Workspace: sp.id, Admitted: int64(e.at), Nonce: int64(binary.BigEndian.Uint64(e.nonce[:]))},
		Outcome: outcome, Key: e.key, Group: e.route.group.ID(), GroupPath: e.route.path, ExternalID: e.route.group.ExternalID(),
		User: e.user, EndUser: e.subjects.EndUser, IP: e.subjects.IP, Model: e.model, RequestID: e.requestID,
	}
	return nil
}

// release frees the slots of reservations that the ledger could not take. They stay open, so that
// they reach the ledger in the end, settled or expired.
func release(sp *space, endings []*ending) {
	ops := make([]*meter.Op, len(endings))
	for i, e := range endings {
		e.op = e.reservation.op(meter.Release)
		ops[i] = &e.op
	}
	_ = sp.do(ops...)
}
