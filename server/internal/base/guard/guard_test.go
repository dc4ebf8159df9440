package guard

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

func TestAPanicBecomesACountedInternalError(t *testing.T) {
	before := Bugs()
	err := Catch(func() error { panic("the cause") })
	if !IsBug(err) || !fault.Is(err, fault.Internal) || Bugs() != before+1 || !strings.Contains(err.Error(), "the cause") {
		t.Errorf("got %v, and %d bugs were counted", err, Bugs()-before)
	}
	if plain := errors.New("plain"); IsBug(Catch(func() error { return plain })) {
		t.Error("an ordinary error passes for a bug")
	}
}

func TestAJobGoesOnThroughFailuresAndLogsTheFirstOfEachRun(t *testing.T) {
	var logged bytes.Buffer
	ctx, cancel := context.WithCancel(t.Context())
	steps := []string{"fail", "fail", "panic", "panic", "pass", "fail", "stop"}
	Repeat(ctx, time.Millisecond, slog.New(slog.NewTextHandler(&logged, nil)), "Stuck", func(context.Context) error {
		if ctx.Err() != nil {
			return nil
		}
		step := steps[0]
		switch steps = steps[1:]; step {
		case "panic":
			panic(step)
		case "pass":
			return nil
		case "stop":
			cancel()
		}
		return errors.New(step)
	})
	if text := logged.String(); strings.Count(text, "level=WARN") != 2 || strings.Count(text, "level=ERROR") != 1 {
		t.Errorf("the log is:\n%s", text)
	}
}
