package weir

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"connectrpc.com/connect"

	"github.com/weir-limits/weir/internal/bounds"
)

// maxBatchBytes keeps a batch below the server's limit of 1 MiB on a message.
const maxBatchBytes = 900 << 10

// errSendAlone tells a caller that the server could not read its batch, and that only sending the
// item by itself will show whether it was to blame.
var errSendAlone = errors.New("weir: the batch was refused whole")

// A batcher merges concurrent calls without timers: a call leaves at once when little is in flight,
// and otherwise gathers with others until a batch comes back.
type batcher[Q, R any] struct {
	send func([]Q) ([]R, error)
	// unclaimed, if set, takes each result that arrives after its caller has gone.
	unclaimed  func(Q, R)
	maxSenders int

	calls sync.Pool

	mu            sync.Mutex
	queue         []*call[Q, R]
	senders       int // The goroutines that are sending.
	itemsInFlight int // The items whose results they are waiting for.
	// idle, if set, is closed when the last sender ends.
	idle chan struct{}
}

type call[Q, R any] struct {
	request Q
	size    int
	result  R
	err     error
	done    chan struct{}
	// These two are guarded by the batcher's lock. Whichever is set first decides who owns the result.
	answered, gone bool
}

// do sends a request of about size bytes in some batch, and waits for its result.
func (b *batcher[Q, R]) do(ctx context.Context, request Q, size int) (R, error) {
	c, _ := b.calls.Get().(*call[Q, R])
	if c == nil {
		c = &call[Q, R]{done: make(chan struct{}, 1)}
	}
	c.request, c.size = request, size

	b.mu.Lock()
	b.queue = append(b.queue, c)
	launch := b.senders < b.maxSenders && b.worthSending()
	if launch {
		b.senders++
	}
	b.mu.Unlock()
	if launch {
		go b.sendAll()
	}

	if ended := ctx.Done(); ended == nil {
		<-c.done
	} else {
		select {
		case <-c.done:
		case <-ended:
			if b.abandon(c) {
				var none R
				return none, fromContext(ctx)
			}
			<-c.done
		}
	}
	result, err := c.result, c.err
	*c = call[Q, R]{done: c.done}
	b.calls.Put(c)
	return result, err
}

// abandon gives up a call, unless its result has come.
func (b *batcher[Q, R]) abandon(c *call[Q, R]) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !c.answered {
		c.gone = true
	}
	return c.gone
}

// worthSending reports whether the queue is long enough for a batch, compared with what is in flight. A round trip
// costs as much as dozens of items, so a few calls wait for a large batch to return instead of leaving in tiny
// ones.
func (b *batcher[Q, R]) worthSending() bool {
	return len(b.queue) > 0 && (len(b.queue)*b.maxSenders >= b.itemsInFlight || len(b.queue) >= bounds.MaxBatchItems)
}

// sendAll sends batches for as long as there are any.
func (b *batcher[Q, R]) sendAll() {
	var calls []*call[Q, R]
	for {
		if calls = b.take(calls[:0]); len(calls) == 0 {
			return
		}
		requests := make([]Q, len(calls))
		for i, c := range calls {
			requests[i] = c.request
		}
		results, err := b.send(requests)
		b.deliver(calls, results, batchError(err, len(calls), len(results)))
		if len(calls) > 1 {
			// The callers just woken often call again, and may as well join the next batch.
			runtime.Gosched()
		}
	}
}

// take moves the next batch out of the queue. If there is none, the calling sender must end.
func (b *batcher[Q, R]) take(calls []*call[Q, R]) []*call[Q, R] {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.worthSending() {
		taken, size := 0, 0
		for _, c := range b.queue {
			if !c.gone {
				if size += c.size; size > maxBatchBytes || len(calls) == bounds.MaxBatchItems {
					break
				}
				calls = append(calls, c)
			}
			taken++
		}
		left := copy(b.queue, b.queue[taken:])
		clear(b.queue[left:])
		b.queue = b.queue[:left]
		b.itemsInFlight += len(calls)
	}
	if len(calls) == 0 {
		if b.senders--; b.senders == 0 && b.idle != nil {
			close(b.idle)
			b.idle = nil
		}
	}
	return calls
}

func (b *batcher[Q, R]) deliver(calls []*call[Q, R], results []R, err error) {
	b.mu.Lock()
	b.itemsInFlight -= len(calls)
	for _, c := range calls {
		c.answered = true
	}
	b.mu.Unlock()
	for i, c := range calls {
		if c.err = err; err == nil {
			c.result = results[i]
		}
		if !c.gone {
			c.done <- struct{}{}
		} else if err == nil && b.unclaimed != nil {
			b.unclaimed(c.request, c.result)
		}
	}
}

// batchError returns the error that every item of a batch gets, if there is one.
func batchError(err error, requests, results int) error {
	if err == nil && requests != results {
		return &OutageError{Cause: fmt.Errorf("%d results came for %d requests", results, requests)}
	}
	if code := connect.CodeOf(err); requests > 1 && (code == connect.CodeInvalidArgument || code == connect.CodeResourceExhausted) {
		return errSendAlone
	}
	return fromRPC(err)
}

// drain waits until nothing is in flight, for the given time at most.
func (b *batcher[Q, R]) drain(ctx context.Context, patience time.Duration) {
	b.mu.Lock()
	if b.senders > 0 && b.idle == nil {
		b.idle = make(chan struct{})
	}
	idle := b.idle
	b.mu.Unlock()
	if idle == nil {
		return
	}
	select {
	case <-idle:
	case <-ctx.Done():
	case <-time.After(patience):
	}
}
