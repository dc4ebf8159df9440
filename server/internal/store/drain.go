package store

import "context"

// Drain repeats a statement that deletes a bounded number of rows, until it finds none. Other
// writers get their turn in between.
func (db *DB) Drain(ctx context.Context, statement string, args ...any) error {
	for {
		result, err := db.Write.ExecContext(ctx, statement, args...)
		if err != nil {
			return err
		}
		if deleted, err := result.RowsAffected(); err != nil || deleted == 0 {
			return err
		}
	}
}
