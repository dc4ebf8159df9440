package webhook

import (
	"context"
	"database/sql"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/store"
)

const (
	// roundSize is how many calls a replica makes to one receiver at once.
	roundSize = 8
	// A claim lapses after claimFor, unless its replica is alive to extend it.
	claimFor    = 5 * time.Second
	extendEvery = 1500 * time.Millisecond
	// restFor spares a receiver, and the database, after a full round has failed.
	restFor = time.Second

	firstBackOff = 250 * time.Millisecond
	maxBackOff   = time.Hour
	retryFor     = 24 * time.Hour
)

// backOff is the longest wait after some failures in a row.
func backOff(failures int) time.Duration {
	return time.Duration(min(float64(firstBackOff)*math.Pow(1.5, float64(failures-1)), float64(maxBackOff)))
}

// attempt is one try at a claimed delivery.
type attempt struct {
	delivery
	seq, claim int64
	// failures counts those since the delivery was made or resent, and failingSince is when the first
	// of them ended, in Unix milliseconds.
	failures     int
	failingSince int64

	// made is false if the attempt could not begin. Its claim is then left to lapse.
	made     bool
	receiver string
	// problem is a sentence, or empty for a success.
	problem string
}

// work sends a lane's due deliveries a round at a time, until they run out or a whole round fails.
func (s *Service) work(ctx context.Context, workspace, lane string) {
	sending, stopSending := outlive(ctx, stopGrace)
	defer stopSending()
	recording, stopRecording := outlive(ctx, 2*stopGrace)
	defer stopRecording()
	for ctx.Err() == nil {
		var round []*attempt
		if !s.inTurn(sending, workspace, func(ctx context.Context) (err error) { round, err = s.claim(ctx, lane); return err }) || len(round) == 0 {
			return
		}
		s.sendAll(sending, round)
		if !s.inTurn(recording, workspace, func(ctx context.Context) error { return s.conclude(ctx, round) }) {
			return
		}
		anyDelivered := false
		for _, a := range round {
			anyDelivered = anyDelivered || a.made && a.problem == ""
		}
		if len(round) < roundSize {
			return
		}
		if !anyDelivered {
			pause(ctx, restFor)
			return
		}
	}
}

func (s *Service) claim(ctx context.Context, lane string) (round []*attempt, err error) {
	claim, now := rand.Int64()|1, s.now()
	scan := func(rows *sql.Rows) error {
		a := &attempt{claim: claim}
		round = append(round, a)
		return rows.Scan(&a.seq, &a.id, &a.workspace, &a.kind, &a.url, &a.payload, &a.failures, &a.failingSince)
	}
	err = s.DB.BackgroundTx(ctx, func(tx *sql.Tx) error {
		return store.Each(ctx, tx, scan, s.queries.Get("claim"), claim, now+claimFor.Milliseconds(), lane, now, roundSize)
	})
	return round, err
}

// sendAll makes a round's attempts together, and holds their claims until all have ended.
func (s *Service) sendAll(ctx context.Context, round []*attempt) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		var calls sync.WaitGroup
		defer calls.Wait()
		for _, a := range round {
			// Bodies are read one after another, so that a lane waits for one turn at a time.
			body := a.payload
			if a.kind == billingType && !s.inTurn(ctx, a.workspace, func(ctx context.Context) (err error) { body, err = s.renderBilling(ctx, &a.delivery); return err }) {
				continue
			}
			calls.Go(func() {
				if !s.contain(func() { s.send(ctx, a, body) }) {
					a.made, a.problem = true, "Weir could not make the call."
				}
			})
		}
	}()
	for {
		select {
		case <-done:
			return
		case <-time.After(extendEvery):
			s.inTurn(ctx, round[0].workspace, func(ctx context.Context) error { return s.extend(ctx, round) })
		}
	}
}

func (s *Service) send(ctx context.Context, a *attempt, body []byte) {
	w := s.Catalog.Snapshot().Workspace(a.workspace)
	if w == nil || w.Err() != nil {
		// Another replica made the workspace a moment ago, or this one cannot read it.
		return
	}
	workspace, target := w.Spec, a.url
	switch {
	case a.kind == billingType:
		target = workspace.GetBillingWebhookUrl()
	case target == "":
		target = workspace.GetAlertWebhookUrl()
	}
	switch a.made = true; {
	case target == "":
		a.problem = "The workspace no longer has a URL for this type of webhook."
	case body == nil:
		a.problem = "The ledger no longer keeps these events."
	default:
		a.receiver, a.problem = s.sender.post(ctx, target, workspace.GetWebhookSecret(), a.id, body)
	}
}

func (s *Service) extend(ctx context.Context, round []*attempt) error {
	return s.DB.BackgroundTx(ctx, func(tx *sql.Tx) error {
		for _, a := range round {
			if _, err := tx.ExecContext(ctx, s.queries.Get("extend"), a.seq, a.claim, s.now()+claimFor.Milliseconds()); err != nil {
				return err
			}
		}
		return nil
	})
}

// conclude stores how a round went.
func (s *Service) conclude(ctx context.Context, round []*attempt) error {
	now := s.now()
	after := func(d time.Duration) sql.NullInt64 { return sql.NullInt64{Int64: now + d.Milliseconds(), Valid: true} }
	return s.DB.BackgroundTx(ctx, func(tx *sql.Tx) error {
		for _, a := range round {
			if !a.made {
				continue
			}
			var due, prune sql.NullInt64
			status := a.judge(now)
			switch status {
			case delivered:
				prune = after(keepDelivered)
			case failed:
				prune = after(keepFailed)
			default:
				// Deliveries that failed together do not all come back together.
				wait := backOff(a.failures)
				due = after(wait - rand.N(wait/5))
			}
			_, err := tx.ExecContext(ctx, s.queries.Get("conclude"), a.seq, a.claim, int32(status), due, prune, a.failures, a.failingSince, now, a.receiver, a.problem)
			if err != nil {
				return err
			}
			s.contain(func() { s.report(a, status) })
		}
		return nil
	})
}

// judge counts a failure, and returns the delivery's new status. The day of retries runs from the
// first failure, so that time in which Weir was down does not use it up beforehand.
func (a *attempt) judge(now int64) weirv1.DeliveryStatus {
	if a.problem == "" {
		return delivered
	}
	if a.failures++; a.failures == 1 {
		a.failingSince = now
	}
	if now-a.failingSince >= retryFor.Milliseconds() {
		return failed
	}
	return retrying
}

func (s *Service) report(a *attempt, status weirv1.DeliveryStatus) {
	warn := func(message string) func() {
		return func() {
			s.Log.Warn(message, "workspace", a.workspace, "delivery", a.id, "receiver", a.receiver, "error", a.problem)
		}
	}
	result := Delivered
	switch status {
	case retrying:
		result = Retried
		s.retryWarning.Do(warn("A webhook failed, and will be retried"))
	case failed:
		result = GaveUp
		s.giveUpWarning.Do(warn("A webhook has failed for a day, and will not be retried unless it is resent"))
	}
	if s.Attempted != nil {
		s.Attempted(a.kind, result)
	}
}
