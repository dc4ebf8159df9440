package testenv

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestPgBouncerGivesAClientAnotherSessionBetweenTransactions(t *testing.T) {
	t.Parallel()
	direct := PostgresURL(t)
	pooled := StartPgBouncer(t, direct).URL()
	connect := func() func(sql string) string {
		conn, err := pgconn.Connect(t.Context(), pooled)
		must(t, err)
		t.Cleanup(func() { _ = conn.Conn().Close() })
		return func(sql string) string {
			results, err := conn.Exec(t.Context(), sql).ReadAll()
			must(t, err)
			return string(results[len(results)-1].Rows[0][0])
		}
	}
	first, second := connect(), connect()
	if name := first("SELECT current_database()"); !strings.Contains(direct, "/"+name) {
		t.Errorf("PgBouncer leads to the database %s, and not to %s", name, direct)
	}
	session := first("SELECT pg_backend_pid()")
	if taken := second("BEGIN; SELECT pg_backend_pid()"); taken != session {
		t.Fatalf("the second client got session %s, while %s was free", taken, session)
	}
	if first("SELECT pg_backend_pid()") == session {
		t.Error("the first client kept its session")
	}
}
