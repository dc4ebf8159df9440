package form_test

import (
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/console/form"
)

func TestFieldsThatThePageDoesNotShowSurvive(t *testing.T) {
	stored := &weirv1.Policy{}
	err := protojson.Unmarshal([]byte(`{
		"time_zone": "UTC", "require_end_user": false, "max_wait_seconds": 0, "fallback_chain": ["a, b", "c"],
		"limits": [{"type": "LIMIT_TYPE_COST", "unit": "LIMIT_UNIT_DAY", "usd": "1.5", "alert_at_percent": [1, 100]}],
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
