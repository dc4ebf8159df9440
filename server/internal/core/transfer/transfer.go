// Package transfer moves an embedded installation into PostgreSQL. It copies every table that the two
// schemas share, and leaves the open reservations there for the first replica to put in Redis.
package transfer

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed transfer.sql
var queryFile string

var queries = (&store.DB{}).Queries(queryFile)

const connectTimeout = 5 * time.Second

// Report is what was copied, and found to be the same in both databases.
type Report struct {
	// Rows has the count of each table.
	Rows map[string]int64
	// LeftOut has the folder's tables that are not Weir's.
	LeftOut []string
	// Reservations counts the open ones.
	Reservations int
	Ledger       Sums
}

// Sums is the total of the ledger.
type Sums struct {
	InputTokens, OutputTokens int64
	dollars, nanos            int64
}

// Cost is in dollars.
func (s Sums) Cost() string { return money.SumOf(s.dollars, s.nanos).String() }

func (s *Sums) read(row pgx.Row) error {
	return row.Scan(&s.InputTokens, &s.OutputTokens, &s.dollars, &s.nanos)
}

// Copy copies the data folder of a stopped server into an empty database, in one transaction. It also
// replaces an earlier copy on which no server has started. progress is called for each row, with its number.
func Copy(ctx context.Context, dir, address string, progress func(table string, rows int64)) (_ *Report, err error) {
	from, err := openFolder(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, from.close()) }()
	conn, err := connect(ctx, address)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close(context.WithoutCancel(ctx)) }()
	// This first look keeps the schema of a database in use from being migrated.
	if _, err := checkTarget(ctx, conn, from.installation); err != nil {
		return nil, err
	}
	schema, err := store.OpenPostgres(ctx, address)
	if err != nil {
		return nil, err
	}
	var version int64
	if err := errors.Join(conn.QueryRow(ctx, queries.Get("schema_version")).Scan(&version), schema.Close()); err != nil {
		return nil, err
	}
	if err := from.bringTo(ctx, version); err != nil {
		return nil, err
	}
	c := &copier{from: from, progress: progress, report: &Report{Rows: map[string]int64{}}}
	if err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { c.to = tx; return c.run(ctx) }); err != nil {
		return nil, err
	}
	return c.report, nil
}

func connect(ctx context.Context, address string) (*pgx.Conn, error) {
	config, err := pgxpool.ParseConfig(address)
	if err != nil {
		// The parser's own message can quote the password.
		return nil, errors.New("--postgres is not a valid PostgreSQL URL")
	}
	// A named statement would not survive a pooler.
	config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = connectTimeout
	}
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return nil, fmt.Errorf("connecting to PostgreSQL: %w", err)
	}
	return conn, nil
}

type rowReader interface {
	QueryRow(ctx context.Context, query string, args ...any) pgx.Row
}

// checkTarget refuses a database that a server has used, and reports whether it has an earlier copy.
func checkTarget(ctx context.Context, db rowReader, installation string) (copied bool, _ error) {
	var hasSchema bool
	if err := db.QueryRow(ctx, queries.Get("has_table"), "installation").Scan(&hasSchema); err != nil || !hasSchema {
		return false, err
	}
	var found string
	if err := db.QueryRow(ctx, queries.Get("installation")).Scan(&found); errors.Is(err, pgx.ErrNoRows) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if found != installation {
		return false, errors.New("--postgres: the database is not empty: it holds another installation of Weir")
	}
	if err := db.QueryRow(ctx, queries.Get("has_table"), handoverTable).Scan(&copied); err != nil || copied {
		return copied, err
	}
	return false, errors.New("--postgres: the database is not empty: this folder was migrated to it, and a server has started on it since")
}

// copier is the one transaction.
type copier struct {
	from     *folder
	to       pgx.Tx
	progress func(table string, rows int64)
	report   *Report
}

func (c *copier) run(ctx context.Context) error {
	if _, err := c.to.Exec(ctx, queries.Get("begin")); err != nil {
		return err
	}
	copied, err := checkTarget(ctx, c.to, c.from.installation)
	if err != nil {
		return err
	}
	tables, err := c.tables(ctx)
	if err != nil {
		return err
	}
	for _, t := range tables {
		if err := c.copyTable(ctx, t, copied); err != nil {
			return fmt.Errorf("copying %s: %w", t.name, err)
		}
	}
	// The checks come after all of the copies, so that they would see one table's effect on another.
	for _, t := range tables {
		if err := c.checkTable(ctx, t); err != nil {
			return fmt.Errorf("checking %s: %w", t.name, err)
		}
	}
	var arrived Sums
	sums := queries.Get("sums")
	if err := errors.Join(c.report.Ledger.read(c.from.db.QueryRowContext(ctx, sums)), arrived.read(c.to.QueryRow(ctx, sums))); err != nil {
		return fmt.Errorf("summing the ledger: %w", err)
	}
	if arrived != c.report.Ledger {
		return fmt.Errorf("the ledger's sums are %v in the folder, and %v in the copy", c.report.Ledger, arrived)
	}
	return c.leaveReservations(ctx)
}
