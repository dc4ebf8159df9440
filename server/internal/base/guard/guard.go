// Package guard keeps a fault in one piece of work from harming any other: it turns a panic into an
// error, counts it, and keeps background jobs running through failures.
package guard

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

var bugs atomic.Int64

// Bugs is how many panics and other faults of Weir's own this process has contained.
func Bugs() int64 { return bugs.Load() }

// Bug counts a fault of Weir's own, and returns it as an internal error, whose cause is for the log.
func Bug(cause error) error {
	bugs.Add(1)
	return &fault.Error{Kind: fault.Internal, Code: "internal", Message: "Internal error.", Cause: bug{cause}}
}

type bug struct{ error }

func (b bug) Unwrap() error { return b.error }

// IsBug reports whether an error came from Bug or Catch.
func IsBug(err error) bool {
	if err == nil {
		return false
	}
	_, ok := fault.From(err).Cause.(bug) //nolint:errorlint // A fault that only wraps a bug has a kind of its own.
	return ok
}

// Catch runs work, and returns a panic in it as a Bug with its stack.
func Catch(work func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = Bug(fmt.Errorf("panic: %v\n%s", value, debug.Stack()))
		}
	}()
	return work()
}

// Streak keeps a job that fails again and again from flooding the log. Until the next success, it logs only the
// first failure and the first bug. It is not safe for concurrent use.
type Streak struct {
	failing, buggy bool
}

// Note records how an attempt ended. attributes go to the log with the complaint.
func (s *Streak) Note(log *slog.Logger, err error, complaint string, attributes ...any) {
	switch isBug := IsBug(err); {
	case err == nil:
		*s = Streak{}
		return
	case isBug && !s.buggy:
		s.buggy = true
		log.Error(complaint, append(attributes, "error", err)...)
	case !s.failing:
		log.Warn(complaint, append(attributes, "error", err)...)
	}
	s.failing = true
}

// Repeat runs a job at an interval until ctx ends, whether it fails or panics.
func Repeat(ctx context.Context, every time.Duration, log *slog.Logger, complaint string, job func(context.Context) error) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	var streak Streak
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := Catch(func() error { return job(ctx) }); ctx.Err() == nil {
			streak.Note(log, err, complaint)
		}
	}
}
