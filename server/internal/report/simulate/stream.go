package simulate

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
)

// pagesAhead is how far each stage may run ahead of the next, so that no core waits for another.
const pagesAhead = 4

// stream runs three stages at once: reading the rows from a time on, and each half of the replay.
func (r *run) stream(ctx context.Context, replay *admission.Replay, from int64) error {
	pages, begun := make(chan []ledger.Entry, pagesAhead), make(chan *admission.Batch, pagesAhead)
	stages, ctx := errgroup.WithContext(ctx)
	start := func(stage func() error) { stages.Go(func() error { return guard.Catch(stage) }) }
	start(func() error {
		defer close(pages)
		return r.inOrder(ctx, from, func(page []ledger.Entry) error { return send(ctx, pages, page) })
	})
	start(func() error {
		defer close(begun)
		for page := range pages {
			batch, err := replay.Begin(ctx, page)
			if err != nil {
				return err
			}
			if err := send(ctx, begun, batch); err != nil {
				return err
			}
		}
		return nil
	})
	start(func() error { return r.complete(ctx, replay, begun) })
	return stages.Wait()
}

func send[T any](ctx context.Context, to chan<- T, item T) error {
	select {
	case to <- item:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// complete is the last stage, which also keeps the simulation within its bounds and tells of its progress.
func (r *run) complete(ctx context.Context, replay *admission.Replay, begun <-chan *admission.Batch) error {
	told := time.Now()
	for batch := range begun {
		size, err := replay.Complete(ctx, batch)
		if err == nil && size > r.MaxSize {
			err = errTooLarge
		}
		if err == nil && time.Since(told) >= progressEvery {
			told, err = time.Now(), r.tell()
		}
		if err := fault.First(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
