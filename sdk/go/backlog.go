package weir

import (
	"context"
	"errors"
	"sync"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

const (
	maxBacklog   = 10_000
	backlogTime  = 10 * time.Minute
	backlogPause = 5 * time.Second
)

var errBacklogFull = errors.New("weir: too many settles are waiting for a retry")

// A backlog tracks the settles that are being retried in the background.
type backlog struct {
	// closing ends when the client starts to close, and closed when it has no more time.
	closing, closed context.Context
	hurry, abort    context.CancelFunc

	mu      sync.Mutex
	empty   sync.Cond
	pending int
	// lost counts the settles given up while closing.
	lost int
}

func newBacklog() *backlog {
	b := &backlog{}
	b.empty.L = &b.mu
	b.closing, b.hurry = context.WithCancel(context.Background())
	b.closed, b.abort = context.WithCancel(context.Background())
	return b
}

func (b *backlog) enter() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pending == maxBacklog {
		return false
	}
	b.pending++
	return true
}

func (b *backlog) leave(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil && b.closing.Err() != nil {
		b.lost++
	}
	if b.pending--; b.pending == 0 {
		b.empty.Broadcast()
	}
}

// flush gives each settle its last round of retries, and returns how many were given up.
func (b *backlog) flush(ctx context.Context) int {
	b.hurry()
	defer context.AfterFunc(ctx, b.abort)()
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.pending > 0 {
		b.empty.Wait()
	}
	lost := b.lost
	b.lost = 0
	return lost
}

// settleLater keeps trying a settle in the background.
func (c *Client) settleLater(s *settlement) {
	if !c.backlog.enter() {
		c.giveUp(s, errBacklogFull)
		return
	}
	go func() {
		err := c.keepSettling(s)
		if err != nil {
			c.giveUp(s, err)
		}
		c.backlog.leave(err)
	}()
}

func (c *Client) keepSettling(s *settlement) error {
	b, began := c.backlog, time.Now()
	attempt := func() (*weirv1.SettleResponse, error) { return c.settleWhatIsValid(b.closed, s) }
	for failures := 0; b.closing.Err() == nil; failures++ {
		if _, err := attempt(); !isOutage(err) || time.Since(began) > backlogTime {
			return err
		}
		sleep(b.closing, backOff(failures, backlogPause))
	}
	_, err := retry(b.closed, &c.config, attempt)
	return err
}

func (c *Client) giveUp(s *settlement, err error) {
	c.config.OnSettleError(s.message.GetReservation(), s.usage, err)
}
