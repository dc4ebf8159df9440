package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

const (
	defaultConnections = 16
	// leastConnections is what a migration needs: one to hold its lock, and one to work on.
	leastConnections = 2
)

var errPooler = errors.New("the connection goes through a pooler, and will be made again without named statements")

// OpenPostgres connects and migrates. The URL takes pgx's settings, such as pool_max_conns.
func OpenPostgres(ctx context.Context, address string) (*DB, error) {
	config, err := pgxpool.ParseConfig(address)
	// The pool's parser removes its own settings, so only this one can tell whether they were given.
	plain, plainErr := pgx.ParseConfig(address)
	if err != nil || plainErr != nil {
		// The parser's own message can quote the password.
		return nil, errors.New("--postgres is not a valid PostgreSQL URL")
	}
	if _, given := plain.RuntimeParams["pool_max_conns"]; !given {
		config.MaxConns = defaultConnections
	}
	if config.MaxConns < leastConnections {
		return nil, fmt.Errorf("--postgres: pool_max_conns must be at least %d", leastConnections)
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = 5 * time.Second
	}
	if config.ConnConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		watchForPooler(config)
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	handle := stdlib.OpenDBFromPool(pool)
	db := &DB{Dialect: Postgres, Read: handle, Write: handle, background: postgresBackground(int(config.MaxConns)),
		release: func() error { pool.Close(); return nil }}
	if err = pool.Ping(ctx); errors.Is(err, errPooler) {
		err = pool.Ping(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("connecting to PostgreSQL: %w", err), db.Close())
	}
	return db.migrated(ctx)
}

// watchForPooler keeps named statements, which save planning each commit, for as long as connections
// go straight to PostgreSQL. A pooler may run each transaction in another session, where the name is
// unknown. It gives itself away by greeting its client with a process id that is not the session's.
func watchForPooler(config *pgxpool.Config) {
	var pooled atomic.Bool
	config.BeforeConnect = func(_ context.Context, conn *pgx.ConnConfig) error {
		if pooled.Load() {
			conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		}
		return nil
	}
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		if conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, config.ConnConfig.ConnectTimeout)
		defer cancel()
		var session int64
		if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()", pgx.QueryExecModeExec).Scan(&session); err != nil {
			return err
		}
		if session != int64(conn.PgConn().PID()) {
			pooled.Store(true)
			return errPooler
		}
		return nil
	}
}
