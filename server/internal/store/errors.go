package store

import (
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	sqlitelib "modernc.org/sqlite/lib"
)

// IsBadRow reports whether the database refused a statement for the values in it, so that the same
// statement may succeed without one of its rows.
func IsBadRow(err error) bool {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		const badData, brokenConstraint, tooLarge, raisedByTrigger = "22", "23", "54", "P0"
		return slices.Contains([]string{badData, brokenConstraint, tooLarge, raisedByTrigger}, refusal.Code[:min(2, len(refusal.Code))])
	}
	if refusal, ok := errors.AsType[*sqlite.Error](err); ok {
		return slices.Contains([]int{sqlitelib.SQLITE_CONSTRAINT, sqlitelib.SQLITE_TOOBIG, sqlitelib.SQLITE_MISMATCH}, refusal.Code()&0xff)
	}
	return false
}
