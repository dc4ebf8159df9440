package chaos

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestTheCheckerFindsEachKindOfBrokenPromise(t *testing.T) {
	t.Parallel()
	tr := embedded(t).load()
	tr.verify()
	finds := func(want string, found findings) {
		t.Helper()
		if !slices.ContainsFunc(found, func(finding string) bool { return strings.HasPrefix(finding, want) }) {
			t.Errorf("the checker missed %q, and found %q", want, found)
		}
	}
	execute := func(statements ...string) {
		for _, statement := range statements {
			_, err := tr.db.Exec(statement)
			must(t, err)
		}
	}

	execute("CREATE TABLE truth AS SELECT * FROM ledger")
	const one = " WHERE nonce = (SELECT min(nonce) FROM ledger WHERE status = 'settled')"
	for want, damage := range map[string]string{
		"lost":           "DELETE FROM ledger" + one,
		"doubled":        "UPDATE ledger SET client_ip = (SELECT max(client_ip) FROM ledger WHERE status = 'settled')",
		"wrong amount":   "UPDATE ledger SET cost_nanos = cost_nanos + 1" + one,
		"unknown":        "UPDATE ledger SET client_ip = '10.255.255.255'" + one,
		"quota overshot": "UPDATE ledger SET input_tokens = input_tokens + 200",
		// The ledger still agrees with the callers, so only the counters can show this one.
		"counter differs": "UPDATE ledger SET end_user = 'stranger' WHERE nonce = (SELECT min(nonce) FROM ledger WHERE end_user <> '' AND input_tokens > 0)",
	} {
		execute(damage)
		finds(want, tr.check())
		execute("DELETE FROM ledger", "INSERT INTO ledger SELECT * FROM truth")
	}

	for _, c := range tr.calls {
		c.settling, c.expires = time.Time{}, time.Now()
	}
	finds("slots overshot", tr.check())
	for _, c := range tr.calls {
		c.kind = rate
	}
	execute("UPDATE ledger SET admitted_us = 1")
	finds("rate overshot", tr.check())
	tr.writes = append(tr.writes, &write{secret: tr.keys[unlimited], revoking: true, revoked: true})
	finds("write lost", tr.checkWrites())
}
