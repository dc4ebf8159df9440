package ledger

import "database/sql"

// scanner returns a function that reads a row of plain columns into pointers to int64, string and bool. A null is
// read as zero. It takes the values as the driver gives them, which is twice as quick as having each converted.
func scanner(fields ...any) func(*sql.Rows) error {
	values, into := make([]any, len(fields)), make([]any, len(fields))
	for i := range values {
		into[i] = &values[i]
	}
	return func(rows *sql.Rows) error {
		err := rows.Scan(into...)
		for i, value := range values {
			switch field := fields[i].(type) {
			case *int64:
				*field, _ = value.(int64)
			case *string:
				*field, _ = value.(string)
			case *bool:
				// SQLite has 1 for true.
				*field = value == true || value == int64(1)
			}
		}
		return err
	}
}

// orZero scans a column that may be null.
type orZero[T any] struct{ into *T }

func nullable[T any](into *T) sql.Scanner { return orZero[T]{into} }

func (z orZero[T]) Scan(value any) error {
	var found sql.Null[T]
	err := found.Scan(value)
	*z.into = found.V
	return err
}
