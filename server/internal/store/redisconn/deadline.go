package redisconn

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/redis/rueidis"
)

// doubtFor outlasts any attempt to connect, and the time that it takes to drop a silent connection.
const doubtFor = 30 * time.Second

// punctual makes calls return by their deadline. rueidis ignores the context while a call waits for
// another's attempt to connect, or for room in a full pipeline. Both follow a failure, so only calls
// that come soon after one pay for a goroutine.
type punctual struct {
	rueidis.Client
	// pooled takes the calls that are not cached.
	pooled  rueidis.Client
	inDoubt atomic.Bool
	calm    *time.Timer
	primary follower
	// stop ends the follower.
	stop context.CancelFunc
}

func newPunctual() *punctual {
	p := &punctual{primary: follower{refused: make(chan struct{}, 1)}, stop: func() {}}
	p.calm = time.AfterFunc(doubtFor, func() { p.inDoubt.Store(false) })
	return p
}

func (p *punctual) doubt() {
	p.calm.Reset(doubtFor)
	p.inDoubt.Store(true)
}

// Do repeats a call whose connection turns out to be closed, as every idle one in the pool is after
// Redis restarts. Each of Weir's commands is safe to repeat.
func (p *punctual) Do(ctx context.Context, command rueidis.Completed) (result rueidis.RedisResult) {
	for range poolSize + 1 {
		result = p.once(ctx, command)
		if !closed(result.NonRedisError()) {
			break
		}
	}
	return result
}

func closed(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed)
}

func (p *punctual) once(ctx context.Context, command rueidis.Completed) rueidis.RedisResult {
	if !p.inDoubt.Load() {
		return p.note(p.pooled.Do(ctx, command))
	}
	return p.aside(ctx, func() rueidis.RedisResult { return p.pooled.Do(ctx, command) })
}

func (p *punctual) DoCache(ctx context.Context, command rueidis.Cacheable, lifetime time.Duration) rueidis.RedisResult {
	return p.aside(ctx, func() rueidis.RedisResult { return p.Client.DoCache(ctx, command, lifetime) })
}

func (p *punctual) aside(ctx context.Context, call func() rueidis.RedisResult) rueidis.RedisResult {
	done := make(chan rueidis.RedisResult, 1)
	go func() { done <- call() }()
	select {
	case result := <-done:
		return p.note(result)
	case <-ctx.Done():
		return p.note(rueidis.NewErrorResult(ctx.Err()))
	}
}

func (p *punctual) note(result rueidis.RedisResult) rueidis.RedisResult {
	if result.NonRedisError() != nil {
		p.doubt()
	} else {
		p.primary.note(result.Error())
	}
	return result
}

func (p *punctual) Close() {
	p.stop()
	p.Client.Close()
	p.pooled.Close()
	p.calm.Stop()
}
