package upgrade

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// balancer sends each call to the next replica, whatever that one has answered before.
type balancer struct {
	mu       sync.Mutex
	replicas []string
	turn     int
}

func (b *balancer) use(replicas ...*Client) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.replicas = nil
	for _, c := range replicas {
		b.replicas = append(b.replicas, strings.TrimPrefix(c.URL(), "http://"))
	}
}

func (b *balancer) Do(request *http.Request) (*http.Response, error) {
	b.mu.Lock()
	b.turn++
	request.URL.Host = b.replicas[b.turn%len(b.replicas)]
	b.mu.Unlock()
	return http.DefaultClient.Do(request)
}

// Each request takes tokensEach, and an end user's quota has room for requestsEach of them.
const tokensEach, requestsEach, callers = 10, 12, 8

// load is callers that all spend one end user's quota and then turn to the next, so that at every
// moment of an upgrade some quota is about to run out.
type load struct {
	t      *testing.T
	client *weir.Client
	key    string
	// spent is how many end users have been refused.
	spent   atomic.Int64
	stopped atomic.Bool
	running sync.WaitGroup

	mu sync.Mutex
	// settled has the acknowledged Settles of each end user.
	settled map[int64]int
}

func startLoad(t *testing.T, through *balancer, key string) *load {
	client, err := weir.New(weir.Config{URL: "http://127.0.0.1", Token: Token, HTTPClient: through, Timeout: time.Minute, RetryFor: time.Minute})
	check(t, err)
	l := &load{t: t, client: client, key: key, settled: map[int64]int{}}
	for range callers {
		l.running.Go(func() {
			for !l.stopped.Load() && !t.Failed() {
				if err := l.request(l.spent.Load()); err != nil {
					t.Errorf("a caller saw an error: %v", err)
				}
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *load) request(user int64) error {
	ctx := l.t.Context()
	admitted, err := l.client.Admit(ctx, weir.Request{APIKey: l.key, Model: Model, InputTokens: tokensEach, NoOutput: true, EndUser: fmt.Sprint(user)})
	if _, denied := errors.AsType[*weir.DeniedError](err); denied {
		l.spent.CompareAndSwap(user, user+1)
		return nil
	} else if err != nil {
		return err
	}
	// This stands for the model's call, and keeps reservations open while replicas come and go.
	time.Sleep(20 * time.Millisecond)
	if _, err := l.client.Settle(ctx, admitted.Reservation, weir.Usage{InputTokens: tokensEach}, nil); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settled[user]++
	return nil
}

// goOn waits until a few more quotas have run out.
func (l *load) goOn(phase string) {
	l.t.Helper()
	goal := l.spent.Load() + 4
	Eventually(l.t, "quotas run out "+phase, func() bool { return l.spent.Load() >= goal || l.t.Failed() })
}

func (l *load) stop() {
	if !l.stopped.Swap(true) {
		l.running.Wait()
		check(l.t, l.client.Close(context.Background()))
	}
}

// audit stops the load, checks each end user's quota, and returns the acknowledged Settles.
func (l *load) audit() (settled int64) {
	l.stop()
	var counts []int
	for user := range l.spent.Load() + 1 {
		counts, settled = append(counts, l.settled[user]), settled+int64(l.settled[user])
	}
	// The last end user has not been refused.
	if slices.Max(counts) > requestsEach || slices.Min(counts[:len(counts)-1]) < requestsEach {
		l.t.Errorf("each end user has room for %d requests, and they made %v", requestsEach, counts)
	}
	return settled
}
