package redisconn

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func TestACallKeepsItsDeadlineWhileAnotherWaitsToConnect(t *testing.T) {
	redis := testenv.StartRedis(t)
	conn, err := Dial(t.Context(), redis.URL()+"?dial_timeout=1h&write_timeout=1h", true, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	// The first ping learns that the connection is gone, and the second dials without a deadline.
	redis.Kill()
	_ = conn.Ping(t.Context())
	redis.Restart()
	redis.Freeze()
	defer redis.Thaw()
	go func() { _ = conn.Ping(t.Context()) }()

	time.Sleep(50 * time.Millisecond)
	answers := make(chan error, 1)
	for range 3 {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		go func() { answers <- conn.Ping(ctx) }()
		select {
		case err := <-answers:
			if err == nil || errors.Is(err, context.Canceled) {
				t.Fatalf("a frozen Redis gave %v", err)
			}
		case <-time.After(30 * time.Second):
			t.Fatal("the call outlived its deadline")
		}
	}
}

func TestAUserWithoutInfoIsWarnedAtStart(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	for rule, warned := range map[string]bool{"+info": false, "-info": true} {
		redis.Command("ACL", "SETUSER", "weir", "on", ">hunter2", "~*", "&*", "+@all", rule)
		var log strings.Builder
		conn, err := Dial(t.Context(), "redis://weir:hunter2@"+redis.Addr(), true, slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil {
			t.Fatal(err)
		}
		conn.Close()
		if strings.Contains(log.String(), "allow INFO") != warned || strings.Contains(log.String(), "hunter2") {
			t.Errorf("with %s, the log is %q", rule, log.String())
		}
	}
}
