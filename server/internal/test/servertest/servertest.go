// Package servertest runs real servers for tests that use Weir from the outside, in both modes.
package servertest

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/weir-limits/weir/server/internal/server"
	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// Token is the operator's token of every test server.
const Token = "operator-token-for-tests"

// Start is where a test's clock begins: a Wednesday, on the minute.
var Start = time.Date(2026, 1, 14, 12, 0, 0, 0, time.UTC)

// Clock stands still until a test moves it.
type Clock struct{ millis atomic.Int64 }

// Now is the clock's time.
func (c *Clock) Now() time.Time { return time.UnixMilli(c.millis.Load()) }

// Advance moves the clock on.
func (c *Clock) Advance(d time.Duration) { c.millis.Add(d.Milliseconds()) }

// Set moves the clock on to an RFC 3339 time.
func (c *Clock) Set(timestamp string) {
	at, err := time.Parse(time.RFC3339, timestamp)
	if err != nil || at.Before(c.Now()) {
		panic("the clock cannot be set to " + timestamp)
	}
	c.millis.Store(at.UnixMilli())
}

// Option changes the configuration of a test's servers.
type Option func(*server.Config)

// RealTime runs the servers on the time of the machine and of Redis, and not on the test's clock.
func RealTime(config *server.Config) { config.Clock = nil }

// Weir is one installation: an embedded server, or two replicas on their own PostgreSQL and Redis.
type Weir struct {
	// Client calls the first replica as the operator, and B the second. In embedded mode both call
	// the one server.
	*Client
	B       *Client
	Clock   *Clock
	Config  server.Config
	Servers []*server.Server
	// Redis is the server with the default workspace's counters. It is nil in embedded mode.
	Redis *testenv.Server
	// primaries is set for a cluster or a Sentinel.
	primaries []*testenv.Server
}

// Both runs a test in each mode, in parallel with other tests.
func Both(t *testing.T, test func(t *testing.T, w *Weir), options ...Option) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB, ...Option) *Weir{"embedded": Embedded, "shared": Shared} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t, options...))
		})
	}
}

// Embedded starts one server in a temporary folder.
func Embedded(t testing.TB, options ...Option) *Weir {
	w := newWeir(t)
	w.Config.Data = t.TempDir()
	return w.start(1, options)
}

// Shared starts two replicas. An option may name other stores.
func Shared(t testing.TB, options ...Option) *Weir {
	w := newWeir(t)
	switch topology := os.Getenv(testenv.TopologyEnv); topology {
	case "pgbouncer":
		// This option comes last, so that it also covers a database that another one names.
		options = append(slices.Clip(options), func(c *server.Config) { c.Postgres = testenv.StartPgBouncer(t, c.Postgres).URL() })
		fallthrough
	case "", "valkey":
		w.Redis = testenv.StartRedis(t)
		w.Config.Redis = w.Redis.URL()
	case "cluster":
		cluster := testenv.StartCluster(t)
		w.Config.Redis, w.Redis, w.primaries = cluster.URL(), cluster.Owner("{default}"), cluster.Nodes
	case "sentinel":
		sentinel := testenv.StartSentinel(t)
		w.Config.Redis, w.Redis, w.primaries = sentinel.URL(), sentinel.Primary, []*testenv.Server{sentinel.Primary}
	default:
		t.Fatalf("%s is %q, and must be cluster, sentinel, valkey, pgbouncer or empty", testenv.TopologyEnv, topology)
	}
	w.Config.Postgres = testenv.PostgresURL(t)
	return w.start(2, options)
}

func newWeir(t testing.TB) *Weir {
	w := &Weir{Clock: &Clock{}, Config: server.Defaults()}
	w.Client = &Client{T: t, Token: Token, weir: w, http: newHTTP()}
	w.B = &Client{T: t, Token: Token, weir: w, http: w.http, replica: 1}
	w.Clock.millis.Store(Start.UnixMilli())
	w.Config.Listen, w.Config.AdminToken, w.Config.Clock = "127.0.0.1:0", Token, w.Clock.Now
	// A busy test machine must not pass for an outage.
	w.Config.RedisTimeout, w.Config.DatabaseTimeout, w.Config.ProviderWait = 30*time.Second, 30*time.Second, 30*time.Second
	w.Config.Log = slog.New(slog.NewTextHandler(t.Output(), nil))
	return w
}

func (w *Weir) start(replicas int, options []Option) *Weir {
	for _, option := range options {
		option(&w.Config)
	}
	w.T.Cleanup(w.stop)
	w.launch(replicas)
	return w
}

func (w *Weir) launch(replicas int) {
	for range replicas {
		s, err := server.Start(context.Background(), w.Config)
		if err != nil {
			w.T.Fatalf("starting a server: %v", err)
		}
		w.Servers = append(w.Servers, s)
	}
}

func (w *Weir) stop() {
	w.HTTP().CloseIdleConnections()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	for _, s := range w.Servers {
		if err := s.Stop(ctx); err != nil {
			w.T.Errorf("stopping a server: %v", err)
		}
	}
	w.Servers = nil
}

// Restart stops every server, empties Redis, and starts them again a moment later on new ports.
// It calls any functions given while the servers are stopped.
func (w *Weir) Restart(meanwhile ...func()) {
	replicas := len(w.Servers)
	w.stop()
	for _, work := range meanwhile {
		work()
	}
	for _, primary := range w.primaries {
		primary.Command("FLUSHALL")
	}
	if w.Redis != nil && w.primaries == nil {
		w.Redis.Kill()
		w.Redis.Restart()
	}
	w.Clock.Advance(time.Millisecond)
	w.launch(replicas)
}

// RestartServers is Restart, but Redis keeps what it has.
func (w *Weir) RestartServers() {
	replicas := len(w.Servers)
	w.stop()
	w.Clock.Advance(time.Millisecond)
	w.launch(replicas)
}

// FlushRedis empties Redis under the running servers, and lets a moment pass.
func (w *Weir) FlushRedis() {
	for _, primary := range w.primaries {
		primary.Command("FLUSHALL")
	}
	if w.Redis != nil && w.primaries == nil {
		w.Redis.Command("FLUSHALL")
	}
	w.Clock.Advance(time.Millisecond)
}

// On returns the client of a replica, taking them in turn.
func (w *Weir) On(turn int) *Client {
	if turn%2 == 0 {
		return w.Client
	}
	return w.B
}

// Number runs a query that gives one integer on the installation's database.
func (w *Weir) Number(query string, args ...any) (n int64) {
	w.T.Helper()
	w.Row([]any{&n}, query, args...)
	return n
}

// Row runs a query that gives one row on the installation's database, and scans it. With nothing to scan
// into, it need give no row.
func (w *Weir) Row(into []any, query string, args ...any) {
	w.T.Helper()
	driver, source := "pgx", w.Config.Postgres
	if !w.Config.Shared() {
		driver, source = "sqlite", (&url.URL{Scheme: "file", Path: filepath.Join(w.Config.Data, store.SQLiteFile), RawQuery: "_pragma=busy_timeout(10000)"}).String()
	} else {
		// A named statement would not survive a pooler.
		args = append([]any{pgx.QueryExecModeExec}, args...)
	}
	db, err := sql.Open(driver, source)
	if err == nil {
		err = errors.Join(db.QueryRow(query, args...).Scan(into...), db.Close())
	}
	if err != nil && (into != nil || !errors.Is(err, sql.ErrNoRows)) {
		w.T.Fatalf("%s: %v", query, err)
	}
}

// Eventually waits for something that happens in the background.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(60 * time.Second); !happened(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}
