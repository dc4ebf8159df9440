package store

import "strings"

// Queries holds the statements of a .sql file by name.
type Queries map[string]string

// Queries reads a file in which each statement follows a line "-- name: NAME". A name may be
// followed by a dialect, and that statement is then kept for that dialect alone.
func (db *DB) Queries(file string) Queries {
	queries := Queries{}
	for _, part := range strings.Split("\n"+file, "\n-- name: ")[1:] {
		title, statement, _ := strings.Cut(part, "\n")
		if name, dialect, _ := strings.Cut(title, " "); dialect == "" || Dialect(dialect) == db.Dialect {
			queries[name] = strings.TrimSpace(statement)
		}
	}
	return queries
}

// Get returns a statement. A missing one is a fault in the program.
func (q Queries) Get(name string) string {
	statement, ok := q[name]
	if !ok {
		panic("no SQL statement named " + name)
	}
	return statement
}
