package redisconn

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// failover is a client whose one address leads to the old server at first.
type failover struct {
	*Conn
	link       *testenv.Link
	old, fresh *testenv.Server
}

func newFailover(t *testing.T) *failover {
	f := &failover{old: testenv.StartRedis(t), fresh: testenv.StartRedis(t)}
	// Hosted servers often forbid ROLE.
	f.old.Command("ACL", "SETUSER", "default", "-role")
	f.link = testenv.NewLink(t, f.old.URL())
	var err error
	if f.Conn, err = Dial(t.Context(), f.link.URL, true, slog.New(slog.DiscardHandler)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return f
}

// demote makes the old server a replica that never gets a copy, so that nothing written to the fresh
// one can be read through it.
func (f *failover) demote() {
	f.fresh.Command("ACL", "SETUSER", "default", "-psync", "-sync")
	f.old.Command("REPLICAOF", "127.0.0.1", f.fresh.Port())
}

var set = rueidis.NewLuaScript("return redis.call('SET', KEYS[1], 'written')")

func (f *failover) write(ctx context.Context) error {
	return set.Exec(ctx, f.Client, []string{"key"}, nil).Error()
}

// eventually returns the number of tries that failed. They are 50 ms apart, or more on a busy machine.
func eventually(t *testing.T, what string, happened func() bool) (failed int) {
	t.Helper()
	for ; !happened(); time.Sleep(50 * time.Millisecond) {
		if failed++; failed > 600 {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
	return failed
}

func TestWritesMoveToTheNewPrimaryWithinTwoSeconds(t *testing.T) {
	t.Parallel()
	f := newFailover(t)
	// Calls that block together fill the pool with connections to the old server.
	var callers sync.WaitGroup
	for range 8 {
		callers.Go(func() { f.Do(t.Context(), f.B().Arbitrary("BLPOP").Keys("nothing").Args("0.2").Build()) })
	}
	callers.Wait()
	f.link.Switch(f.fresh.Addr())
	f.demote()

	if failed := eventually(t, "a write succeeds", func() bool { return f.write(t.Context()) == nil }); failed > 40 {
		t.Errorf("%d writes failed, 50 ms apart", failed)
	}
	for range 8 {
		callers.Go(func() {
			if err := f.write(t.Context()); err != nil {
				t.Errorf("a later write failed: %v", err)
			}
		})
	}
	callers.Wait()
	if got := f.fresh.Command("GET", "key"); got != "written" {
		t.Errorf("the new primary holds %q", got)
	}
}

func TestTheCacheAndTheSubscriptionMoveWithoutAnyWrite(t *testing.T) {
	t.Parallel()
	f := newFailover(t)
	reads := func(want string) func() bool {
		return func() bool {
			got, _ := f.DoCache(t.Context(), f.B().Get().Key("key").Cache(), time.Hour).ToString()
			return got == want
		}
	}
	go func() {
		for ; t.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
			_ = f.Receive(t.Context(), f.B().Subscribe().Channel("news").Build(), func(rueidis.PubSubMessage) {})
		}
	}()
	f.old.Command("SET", "key", "old")
	f.fresh.Command("SET", "key", "fresh")
	eventually(t, "the old value is cached", reads("old"))
	eventually(t, "the old server has the subscriber", func() bool { return f.old.Command("PUBLISH", "news", "") == "1" })
	f.link.Switch(f.fresh.Addr())
	f.demote()

	eventually(t, "the new primary is read", reads("fresh"))
	eventually(t, "the new primary has the subscriber", func() bool { return f.fresh.Command("PUBLISH", "news", "") == "1" })
	f.fresh.Command("SET", "key", "changed")
	eventually(t, "the new primary invalidates the cache", reads("changed"))
}

func TestPingFailsUntilTheAddressNamesAPrimaryAgain(t *testing.T) {
	t.Parallel()
	f := newFailover(t)
	f.demote()
	eventually(t, "Ping fails", func() bool { return f.Ping(t.Context()) != nil })
	f.link.Switch(f.fresh.Addr())
	eventually(t, "Ping and a write succeed", func() bool { return f.Ping(t.Context()) == nil && f.write(t.Context()) == nil })
}
