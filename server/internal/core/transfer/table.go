package transfer

import (
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/weir-limits/weir/server/internal/store"
)

// excused has the tables that are not copied, and why.
var excused = map[string]string{
	"schema_migrations": "each database records the migrations of its own dialect",
}

type table struct {
	name    string
	columns []column
	// sent is what the folder holds.
	sent tally
}

// column is as PostgreSQL has it.
type column struct {
	Name, Type string
	// Serial says that a sequence numbers new rows.
	Serial bool
}

func quoted(name string) string { return pgx.Identifier{name}.Sanitize() }

// selectAll names each column with its table, since SQLite reads an unknown name by itself as text.
func (t *table) selectAll() string {
	var names []string
	for _, c := range t.columns {
		names = append(names, pgx.Identifier{t.name, c.Name}.Sanitize())
	}
	return "SELECT " + strings.Join(names, ", ") + " FROM " + quoted(t.name)
}

// tables finds what there is to copy in the schemas themselves, so that a new table or column needs no code.
func (c *copier) tables(ctx context.Context) (tables []*table, _ error) {
	err := store.Each(ctx, c.from.db, func(names *sql.Rows) error {
		t := &table{}
		err := names.Scan(&t.name)
		if err != nil || excused[t.name] != "" {
			return err
		}
		columns, _ := c.to.Query(ctx, queries.Get("columns"), quoted(t.name))
		if t.columns, err = pgx.CollectRows(columns, pgx.RowToStructByPos[column]); len(t.columns) > 0 {
			tables = append(tables, t)
		} else {
			c.report.LeftOut = append(c.report.LeftOut, t.name)
		}
		return err
	}, queries.Get("folder_tables"))
	return tables, err
}

// copyTable streams a table. replace says that its rows in PostgreSQL are those of an earlier copy.
func (c *copier) copyTable(ctx context.Context, t *table, replace bool) error {
	name := quoted(t.name)
	// What a trigger would write for these rows is in the folder's other tables already.
	prepare := "ALTER TABLE " + name + " DISABLE TRIGGER USER"
	if replace {
		prepare += "; TRUNCATE " + name
	}
	if _, err := c.to.Exec(ctx, prepare); err != nil {
		return err
	}
	var used bool
	if err := c.to.QueryRow(ctx, "SELECT EXISTS (SELECT FROM "+name+")").Scan(&used); err != nil {
		return err
	} else if used {
		return errors.New("--postgres: the table is not empty")
	}
	if err := c.send(ctx, t); err != nil {
		return err
	}
	for _, col := range t.columns {
		if !col.Serial {
			continue
		}
		if _, err := c.to.Exec(ctx, "SELECT setval(pg_get_serial_sequence($1, $2), max("+quoted(col.Name)+")) FROM "+name, name, col.Name); err != nil {
			return err
		}
	}
	_, err := c.to.Exec(ctx, "ALTER TABLE "+name+" ENABLE TRIGGER USER; ANALYZE "+name)
	return err
}

func (c *copier) send(ctx context.Context, t *table) error {
	rows, err := c.from.db.QueryContext(ctx, t.selectAll())
	if err != nil {
		return err
	}
	defer rows.Close()
	var names []string
	values, into := make([]any, len(t.columns)), make([]any, len(t.columns))
	for i, col := range t.columns {
		names, into[i] = append(names, col.Name), &values[i]
	}
	_, err = c.to.CopyFrom(ctx, pgx.Identifier{t.name}, names, pgx.CopyFromFunc(func() ([]any, error) {
		if !rows.Next() {
			return nil, rows.Err()
		}
		if err := rows.Scan(into...); err != nil {
			return nil, err
		}
		t.sent.add(values)
		c.progress(t.name, t.sent.rows)
		for i, col := range t.columns {
			values[i] = col.convert(values[i])
		}
		return values, nil
	}))
	return err
}

// convert gives a value of SQLite the type that the column needs.
func (c column) convert(value any) any {
	switch value := value.(type) {
	case int64:
		if c.Type == "boolean" {
			return value != 0
		}
	case string:
		if c.Type == "bytea" {
			return []byte(value)
		}
	case []byte:
		// The driver gives nil for an empty blob, which would be sent as NULL.
		if value == nil {
			return []byte{}
		}
	}
	return value
}

// checkTable reads a table back, and compares it with what the folder holds.
func (c *copier) checkTable(ctx context.Context, t *table) error {
	var arrived tally
	rows, _ := c.to.Query(ctx, t.selectAll(), pgx.QueryExecModeDescribeExec)
	defer rows.Close()
	for rows.Next() {
		values, err := rows.Values()
		if err != nil {
			return err
		}
		arrived.add(values)
	}
	switch {
	case rows.Err() != nil:
		return rows.Err()
	case arrived.rows != t.sent.rows:
		return fmt.Errorf("the folder has %d rows, and the copy %d", t.sent.rows, arrived.rows)
	case arrived.sum != t.sent.sum:
		return errors.New("the copy's checksum differs from the folder's")
	}
	c.report.Rows[t.name] = arrived.rows
	return nil
}

// tally counts rows and sums their hashes, so it is the same in any order and in either dialect.
type tally struct {
	rows int64
	sum  uint64
	room []byte
}

func (t *tally) add(values []any) {
	b := t.room[:0]
	for _, value := range values {
		switch value := value.(type) {
		case nil:
			b = append(b, 0)
		case bool:
			var n int64
			if value {
				n = 1
			}
			b = appendInteger(b, n)
		case int16:
			b = appendInteger(b, int64(value))
		case int32:
			b = appendInteger(b, int64(value))
		case int64:
			b = appendInteger(b, value)
		case string:
			b = append(appendInteger(append(b, 2), int64(len(value))), value...)
		case []byte:
			b = append(appendInteger(append(b, 2), int64(len(value))), value...)
		default:
			b = fmt.Append(append(b, 3), value)
		}
	}
	t.rows, t.sum, t.room = t.rows+1, t.sum+xxhash.Sum64(b), b
}

func appendInteger(b []byte, n int64) []byte { return binary.AppendVarint(append(b, 1), n) }
