package exchange

import "testing"

func TestTheEndUserComesFromAnyOfThreeFields(t *testing.T) {
	for _, fields := range []string{`"user":"ann"`, `"user":null,"safety_identifier":"ann"`, `"metadata":{"user_id":"ann"}`} {
		if got := mustParse(t, chatPath, fields).EndUser; got != "ann" {
			t.Errorf("%s: got %q", fields, got)
		}
	}
}
