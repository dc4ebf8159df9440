package chaos

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// fillRedis leaves it without room for so long that every lease ends meanwhile.
func fillRedis(tr *traffic, _ *replica) {
	tr.redis.Command("CONFIG", "SET", "maxmemory", "1")
	time.Sleep(lease + 200*time.Millisecond)
	tr.redis.Command("CONFIG", "SET", "maxmemory", "0")
}

func TestNothingIsLostOrDoubledWhileRedisIsFull(t *testing.T) {
	t.Parallel()
	endure(shared(t), fillRedis)
}

// dataBytes is the memory that Redis uses, but for its clients' buffers, which come and go.
func dataBytes(t *testing.T, redis *testenv.Server) int {
	info := redis.Command("INFO", "memory")
	field := func(name string) int {
		_, rest, _ := strings.Cut(info, "\n"+name+":")
		rest, _, _ = strings.Cut(rest, "\r")
		number, err := strconv.Atoi(rest)
		must(t, err)
		return number
	}
	return field("used_memory") - field("mem_clients_normal")
}

// These replicas run on the test's clock, so that no lease ends before the test says so.
func TestARedisFullOfReservationsRecoversWhenTheirLeasesEnd(t *testing.T) {
	t.Parallel()
	const reservations = 20_000
	w := Shared(t)
	group := w.Group(Policy(List(Limit("TOKEN", "DAY", 1e9), Slots(1e6))))
	key := w.Key(group)
	first := w.Reserve(key, 10)
	empty := dataBytes(t, w.Redis)

	client, err := weir.New(weir.Config{URL: w.URL(), Token: Token, Timeout: patience})
	must(t, err)
	var callers errgroup.Group
	callers.SetLimit(256)
	for range reservations {
		callers.Go(func() error {
			_, err := client.Admit(t.Context(), weir.Request{APIKey: key, Model: Model, InputTokens: 1})
			return err
		})
	}
	must(t, callers.Wait())
	must(t, client.Close(t.Context()))
	w.Redis.Command("CONFIG", "SET", "maxmemory", fmt.Sprint(empty+(dataBytes(t, w.Redis)-empty)*3/4))

	readiness := func(status int) {
		t.Helper()
		Eventually(t, fmt.Sprint("/readyz answers ", status), func() bool {
			return w.Do("GET", "/readyz", nil).Status == status && w.B.Do("GET", "/readyz", nil).Status == status
		})
	}
	counters := func() Reply { return w.B.Get("/v1/rate-limits/counters?group_id=" + group) }
	w.Admit(key, 1).Is(unavailable, "error.code", "unavailable")
	w.Settle(first, 4).Is(ok)
	counters().Has(slotsUsed, reservations, tokensUsed, reservations+4)
	readiness(unavailable)
	third, err := server.Start(context.Background(), w.Config)
	must(t, err)
	w.Servers = append(w.Servers, third)

	w.Clock.Advance(10 * time.Minute)
	Eventually(t, "every reservation is reaped", func() bool {
		return w.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == reservations
	})
	readiness(ok)
	Eventually(t, "Admit returns", func() bool { return w.Admit(key, 1).Status == ok })
	counters().Has(slotsUsed, 1, tokensUsed, reservations+5)
}
