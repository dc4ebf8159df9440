package exchange

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
)

func TestTheEndUserComesFromAnyOfThreeFields(t *testing.T) {
	for _, fields := range []string{`"user":"ann"`, `"user":null,"safety_identifier":"ann"`, `"metadata":{"user_id":"ann"}`} {
		if got := mustParse(t, chatPath, fields).EndUser; got != "ann" {
			t.Errorf("%s: got %q", fields, got)
		}
	}
}

func TestClaudeCodesEndUserOutlastsItsSession(t *testing.T) {
	for id, want := range map[string]string{
		`{"device_id":"d1","account_uuid":"a1","session_id":"s1"}`:                     "a1",
		`{"device_id":"d1","account_uuid":"","session_id":"s2","cc_entrypoint":"cli"}`: "d1",
		"user_d1_account_a1-b2_session_0f-1e":                                          "a1-b2",
		"user_d1_account__session_0f-1e":                                               "d1",
		`{"team":"red"}`:                                                               `{"team":"red"}`,
		"{not json":                                                                    "{not json",
		"user_ann":                                                                     "user_ann",
	} {
		if got := mustParse(t, MessagesPath, `"metadata":{"user_id":`+strconv.Quote(id)+`}`).EndUser; got != want {
			t.Errorf("%s: got %q, want %q", id, got, want)
		}
	}
}

func TestFreeFormMetadataNamesNoEndUser(t *testing.T) {
	if got := mustParse(t, chatPath, `"metadata":{"userId":"42","User-ID":"43"}`).EndUser; got != "" {
		t.Errorf("got %q", got)
	}
}

func TestAHugeEndUserIsRefusedByField(t *testing.T) {
	_, err := parseFor(routes[chatPath], []byte(`{"model":"a","user":"`+strings.Repeat("x", maxSetting)+`"}`))
	if err == nil || AsRefusal(err).Param != "user" {
		t.Errorf("got %v", err)
	}
}

func TestAHeaderWinsOverTheBodysEndUser(t *testing.T) {
	for want, values := range map[string][]string{"ann": nil, "bob": {"bob"}, "refused": {"bob", "eve"}} {
		c := mustParse(t, chatPath, `"user":"ann"`)
		if c.ReadEndUser(http.Header{"X-User": values}, "x-user") != nil {
			c.EndUser = "refused"
		}
		if c.EndUser != want {
			t.Errorf("%q: got %q, want %q", values, c.EndUser, want)
		}
	}
}
