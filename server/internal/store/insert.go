package store

import (
	"context"
	"database/sql"
	"slices"
	"strconv"
	"strings"
)

// Insert runs a statement that has :rows in place of its values, with many rows to a round trip.
func (db *DB) Insert(ctx context.Context, tx *sql.Tx, statement string, rows [][]any) error {
	for chunk := range slices.Chunk(rows, 50) {
		var args []any
		tuples := make([]string, len(chunk))
		for i, row := range chunk {
			marks := slices.Repeat([]string{"?"}, len(row))
			for j := 0; db.Dialect == Postgres && j < len(row); j++ {
				marks[j] = "$" + strconv.Itoa(len(args)+j+1)
			}
			args, tuples[i] = append(args, row...), "("+strings.Join(marks, ", ")+")"
		}
		if _, err := tx.ExecContext(ctx, strings.Replace(statement, ":rows", strings.Join(tuples, ", "), 1), args...); err != nil {
			return err
		}
	}
	return nil
}
