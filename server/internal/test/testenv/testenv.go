// Package testenv runs private servers on loopback, for tests and local
// development: PostgreSQL, Redis, PgBouncer, Envoy and Weir itself. A missing
// server fails a test; nothing is skipped. No server outlives the process that
// started it.
package testenv

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// PostgresEnv names the variable that holds the URL of a PostgreSQL server on
// which tests may create and drop databases.
const PostgresEnv = "WEIR_TEST_POSTGRES"

// TopologyEnv names the variable that varies the stores of shared mode: Redis as a "cluster" or
// behind a "sentinel", "valkey" in place of Redis, or PostgreSQL behind "pgbouncer".
const TopologyEnv = "WEIR_TEST_TOPOLOGY"

// sharedPostgres gives the server that all tests of this process use. One that
// is started here is left to its watchdog, so packages need no TestMain.
var sharedPostgres = sync.OnceValues(func() (string, error) {
	if server := os.Getenv(PostgresEnv); server != "" {
		return server, nil
	}
	p, err := RunPostgres("")
	if err != nil {
		return "", err
	}
	return p.url, nil
})

// PostgresURL returns the URL of an empty database that is dropped when the
// test ends. It lives on the server named by WEIR_TEST_POSTGRES or, when that
// is unset, on a private one that is started on first use.
func PostgresURL(t testing.TB) string {
	t.Helper()
	server, err := sharedPostgres()
	must(t, err)
	u, err := url.Parse(server)
	if err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
		t.Fatalf("testenv: %s must be a postgres:// URL", PostgresEnv)
	}
	name := "test_" + strings.ToLower(rand.Text())
	must(t, execSQL(server, "CREATE DATABASE "+name))
	t.Cleanup(func() { must(t, execSQL(server, "DROP DATABASE "+name+" WITH (FORCE)")) })
	u.Path = "/" + name
	return u.String()
}

// RedisURL returns the URL of an empty Redis server that only this test uses.
func RedisURL(t testing.TB) string {
	t.Helper()
	return StartRedis(t).URL()
}

// Server is a private server that a test may disturb. Its methods fail the
// test on an error, and it is removed when the test ends.
type Server struct {
	t testing.TB
	p *Process
	// offsetFile is where a server with a clock of its own reads that clock's offset.
	offsetFile string
}

// StartPostgres starts a PostgreSQL server with one empty database.
func StartPostgres(t testing.TB) *Server {
	t.Helper()
	p, err := RunPostgres("")
	return adopt(t, p, err)
}

// StartRedis starts a Redis server. The arguments go to redis-server, after
// the defaults. Unless they turn persistence on, it comes back from a restart
// empty.
func StartRedis(t testing.TB, args ...string) *Server {
	t.Helper()
	p, err := RunRedis("", args...)
	return adopt(t, p, err)
}

func adopt(t testing.TB, p *Process, err error) *Server {
	t.Helper()
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	return &Server{t: t, p: p}
}

// URL returns the server's connection URL, which a restart does not change.
func (s *Server) URL() string { return s.p.URL() }

// Addr returns the server's host and port.
func (s *Server) Addr() string { return s.p.addr() }

// Stop shuts the server down cleanly and waits until it has gone.
func (s *Server) Stop() { s.t.Helper(); must(s.t, s.p.end(s.p.stopSignal)) }

// Kill ends the server as a crash would and waits until it has gone.
func (s *Server) Kill() { s.t.Helper(); must(s.t, s.p.end(s.p.killSignal)) }

// Restart stops the server if it is running, and starts it on the same port
// and files.
func (s *Server) Restart() { s.t.Helper(); s.Stop(); must(s.t, s.p.start()) }

// Freeze suspends the server: connections stay open and get no answer.
func (s *Server) Freeze() { s.t.Helper(); must(s.t, s.p.freeze()) }

// Thaw resumes a frozen server.
func (s *Server) Thaw() { s.p.thaw() }

func execSQL(server, sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgconn.Connect(ctx, server)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	if err := conn.Exec(ctx, sql).Close(); err != nil {
		return fmt.Errorf("%s: %w", sql, err)
	}
	return nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("testenv: %v", err)
	}
}
