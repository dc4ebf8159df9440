package admission

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/meter"
)

// Renew extends a lease, and returns its end in Unix milliseconds.
func (s *Service) Renew(workspace string, request *weirv1.RenewRequest) (int64, error) {
	ws, now := s.workspace(workspace), s.Meter.Now().UnixMilli()
	r, err := s.open(ws, request.Reservation, now)
	if err = fault.First(err, checkLease(request.LeaseSeconds)); err != nil {
		return 0, err
	}
	op := r.op(meter.Renew)
	if op.Lease = leaseMillis(request.LeaseSeconds); r.degraded {
		// It holds no slot, so there is nothing to extend.
		return now + op.Lease, nil
	}
	if err := ws.doAll(&op); err != nil {
		return 0, err
	}
	if op.Outcome != meter.Done {
		return 0, errNotOpen
	}
	return op.Expires, nil
}
