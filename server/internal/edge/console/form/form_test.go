package form_test

import (
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

func TestFieldsThatThePageDoesNotShowSurvive(t *testing.T) {
	stored := &weirv1.Policy{}
	err := protojson.Unmarshal([]byte(`{
		"time_zone": "UTC", "require_end_user": false, "max_wait_seconds": 0, "fallback_chain": ["a, b", "c"],
		"limits": [{"type": "LIMIT_TYPE_COST", "unit": "LIMIT_UNIT_DAY", "usd": "1.50", "alert_at_percent": [1, 100]}],
		"tiers": {"free": {}, "paid": {"limits": [{"type": "LIMIT_TYPE_CONCURRENT_REQUEST", "threshold": 2, "soft": true}]}}
	}`), stored)
	if err != nil {
		t.Fatal(err)
	}
	page := form.Of(stored)
	inputs := map[string]string{"time_zone": "Etc/" + page.Root().At("time_zone").Value()}
	for _, hidden := range page.Rest() {
		inputs[hidden.Name] = hidden.Value
	}

	sent, err := form.Parse(inputs)
	saved := &weirv1.Policy{}
	if err == nil {
		err = sent.Decode(saved)
	}
	if stored.TimeZone = "Etc/UTC"; err != nil || !proto.Equal(saved, stored) {
		t.Errorf("saved %v, want %v: %v", saved, stored, err)
	}
}

func TestFormsAndPolicyFilesTakeTheSameSpellingsOfNumbers(t *testing.T) {
	written := func(policy *weirv1.Policy) string {
		text, err := policyfile.FormatPart(policy)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	for setting, inputs := range map[string][]string{
		"tpm":              {"limits[0].threshold", "limits[0].type", "TOKEN", "limits[0].unit", "MINUTE"},
		"daily_budget_usd": {"limits[0].threshold", "limits[0].type", "COST", "limits[0].unit", "DAY"},
		"max_wait_seconds": {"max_wait_seconds"},
	} {
		taken := 0
		for _, text := range []string{"60000", "60_000", "60,000", "60.000", "60k", "1.5M", "2 b", "1e6", "$1,200.25", "$4k", "1,5", "90s", "2d", "80%", "many"} {
			inFile, _, fileErr := policyfile.Edit[*weirv1.Policy](nil, []string{setting + "=" + text}, nil)
			typed := map[string]string{inputs[0]: text}
			for pair := range slices.Chunk(inputs[1:], 2) {
				typed[pair[0]] = pair[1]
			}
			sent, err := form.Parse(typed)
			if err != nil {
				t.Fatal(err)
			}
			inForm := &weirv1.Policy{}
			if err := sent.Decode(inForm); (err == nil) != (fileErr == nil) || err == nil && written(inForm) != written(inFile) {
				t.Errorf("%s %q: a form reads %v, %v and a file %v, %v", setting, text, inForm, err, inFile, fileErr)
			} else if err == nil {
				taken++
			}
		}
		if taken < 7 {
			t.Errorf("%s takes only %d spellings", setting, taken)
		}
	}
}
