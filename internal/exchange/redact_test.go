package exchange

import (
	"encoding/json"
	"strings"
	"testing"
)

const someUUID = "0b1c2d3e-4f50-4617-8293-a4b5c6d7e8f9"

// leaks maps an error's text, with ID in it, to the id that must not pass.
var leaks = map[string]string{
	"Limit reached in organization ID on tokens. Try again in 1.2s.": "org-Ab12Cd34",
	"Project `ID` has no access":                                     "proj_abc123",
	`in organization\nID`:                                            "org_01hx9",
	"for your organization (ID) of 30,000":                           someUUID,
	`{\"workspace_id\": \"ID\"}`:                                     someUUID,
	"/subscriptions/ID/resourceGroups":                               someUUID,
	"consumer 'project_number:ID'":                                   "123456789012",
	"User: ID is not allowed":                                        "arn:aws:iam::123456789012:user/weir",
	"Model ID/locations/us was not found":                            "projects/acme-prod",
	"The key ID is blocked":                                          "sk-proj-****abcd",
	"for ID":                                                         "user_2aBc9",
}

func TestAnAccountsIDsAreTakenOutOfAnError(t *testing.T) {
	for text, id := range leaks {
		if got, want := string(Redact([]byte(strings.Replace(text, "ID", id, 1)))), strings.Replace(text, "ID", Hidden, 1); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	for _, text := range []string{
		`prompt is too long: 250000 tokens > 200000 maximum`, `metadata.user_id: Extra inputs are not permitted`, `request ` + someUUID, `a task-specific_name`,
	} {
		if got := string(Redact([]byte(text))); got != text {
			t.Errorf("%s became %s", text, got)
		}
	}
}

func FuzzRedactKeepsJSONValid(f *testing.F) {
	for text, id := range leaks {
		f.Add([]byte(`"` + strings.Replace(text, "ID", id, 1) + `"`))
	}
	f.Add([]byte(`{"account_id": 123456789012, "a": "\team_1 org\b` + someUUID[1:] + `"}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if got := Redact(text); json.Valid(text) && !json.Valid(got) {
			t.Fatalf("got %s", got)
		}
	})
}
