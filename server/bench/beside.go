package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
)

const mintsPerSecond = 20

// minter mints keys at an even rate, whether or not earlier ones have been answered, and tries each.
type minter struct {
	mints  errgroup.Group
	cancel context.CancelFunc
}

func mintKeys(ctx context.Context, r *weirRun) (sideWork, error) {
	pacing, cancel := context.WithCancel(ctx)
	m, arrivals := &minter{cancel: cancel}, make(chan time.Time)
	go pace(pacing, mintsPerSecond, arrivals, func() bool { return pacing.Err() != nil })
	m.mints.Go(func() error {
		for key := r.keys; !(<-arrivals).IsZero(); key++ {
			m.mints.Go(func() error {
				secret, err := r.mint(ctx, r.replicas[0], key)
				if err != nil {
					return fmt.Errorf("minting a key: %w", err)
				}
				return r.replicas[0].dryRun(ctx, secret, 0)
			})
		}
		return nil
	})
	return m, nil
}

func (m *minter) verify(context.Context, *tally) error {
	m.cancel()
	return m.mints.Wait()
}

func (m *minter) stop() { _ = m.verify(context.Background(), nil) }

// billing receives a workspace's billing events.
type billing struct {
	run    *weirRun
	server *httptest.Server
	mu     sync.Mutex
	// seen has each event's idempotency key.
	seen map[string]bool
}

func receiveBilling(ctx context.Context, r *weirRun) (sideWork, error) {
	b := &billing{run: r, seen: map[string]bool{}}
	b.server = httptest.NewServer(b)
	_, err := weir.Service(r.replicas[0].sdk, weirv1connect.NewWorkspaceServiceClient).UpdateWorkspace(ctx, &weirv1.UpdateWorkspaceRequest{BillingWebhookUrl: &b.server.URL})
	return b, err
}

// ServeHTTP picks the keys out without parsing the body, since its CPU is taken from the server's.
func (b *billing) ServeHTTP(_ http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, event := range bytes.Split(body, []byte(`"idempotencyKey":"`))[1:] {
		key, _, _ := bytes.Cut(event, []byte(`"`))
		b.seen[string(key)] = true
	}
}

func (b *billing) received() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return int64(len(b.seen))
}

// verify wants roll-ups from the time of the load, and waits for every event as long as more keep coming.
func (b *billing) verify(ctx context.Context, told *tally) error {
	var folded bool
	err := b.run.lab.query(ctx, b.run.name, "SELECT EXISTS (SELECT FROM ledger_rollups)", &folded)
	if err == nil && !folded {
		err = errors.New("analytics folded nothing during the run")
	}
	want, got := told[orgLayer][requests], b.received()
	log.Printf("%d of %d billing events had arrived by the end of the load", got, want)
	for moved := time.Now(); got < want && time.Since(moved) < 30*time.Second && ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		if now := b.received(); now > got {
			got, moved = now, time.Now()
		}
	}
	if got != want {
		err = errors.Join(err, fmt.Errorf("%d billing events arrived, for %d requests", got, want))
	}
	return err
}

func (b *billing) stop() { b.server.Close() }
