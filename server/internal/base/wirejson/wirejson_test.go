package wirejson

import (
	"encoding/json"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

func TestIntegersAreReadHoweverTheyAreWritten(t *testing.T) {
	for text, want := range map[string]int64{`1000`: 1000, `"1000"`: 1000, `1000.0`: 1000, `1e3`: 1000, `0.0`: 0, `9007199254740993`: 1<<53 + 1, `9007199254740993.0`: 1<<53 + 1} {
		var limit weirv1.Limit
		if err := Unmarshal([]byte("\ufeff"+`{"threshold": `+text+"}\r\n"), &limit); err != nil || limit.Threshold == nil || *limit.Threshold != want {
			t.Errorf("%s: got %v, %v", text, &limit, err)
		}
	}
	for _, text := range []string{`0.5`, `1e-999999999`, `1e999999999`, `9223372036854775808`, `""`, `"NaN"`, `"ten"`, `[1]`, `1.0000000000000000001`} {
		if err := Unmarshal([]byte(`{"threshold": `+text+"}"), &weirv1.Limit{}); fault.From(err).Param != "threshold" {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestDollarsKeepTheirDigits(t *testing.T) {
	var limit weirv1.Limit
	if err := Unmarshal([]byte(`{"usd": 8999999.999999999}`), &limit); err != nil || limit.Usd != "8999999.999999999" {
		t.Errorf("got %q, %v", limit.Usd, err)
	}
}

func TestDeepMetadataIsRefusedByName(t *testing.T) {
	for _, depth := range []int{100, 20_000} {
		body := `{"metadata": {"a": ` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + "}}"
		if err := Unmarshal([]byte(body), &weirv1.SettleRequest{}); fault.From(err).Param != "metadata" {
			t.Errorf("depth %d: got %v", depth, err)
		}
	}
}

// FuzzUnmarshal checks that a body is refused as the caller's fault, or else is valid JSON that
// survives being written and read again.
func FuzzUnmarshal(f *testing.F) {
	f.Add(`{"metadata": {"externalEntityId": "é"}, "models": [{"slug": "*", "rate_limits": [{"type": "token", "unit": 2, "threshold": "5"}]}]}`)
	f.Add(`{"policy": {"tiers": {"a": {"limits": []}}, "burst": {"multiplier": 1.5}, "schedule": [{"cron": "x"}], "require_end_user": false}}`)
	f.Add(`{"reservation": "r", "usage": {"input_tokens": 0}, "metadata": {"a": [1, null, {"b": "\u0000"}]}}`)
	f.Add(`{"expires_at": "2026-01-01T00:00:00.5+02:00", "models": ["a"], "name": null}`)
	f.Add(`{"models": [{"slug": "a", "slug": "b"}], "x`)
	f.Fuzz(func(t *testing.T, body string) {
		for _, message := range []proto.Message{&weirv1.CreateGroupRequest{}, &weirv1.SettleRequest{}, &weirv1.CreateKeyRequest{}} {
			if err := Unmarshal([]byte(body), message); err != nil {
				if !fault.Is(err, fault.Invalid) {
					t.Fatalf("an untyped error: %v", err)
				}
				continue
			}
			if trimmed := strings.TrimSpace(strings.TrimPrefix(body, "\ufeff")); trimmed != "" && !json.Valid([]byte(trimmed)) {
				t.Fatal("invalid JSON was accepted")
			}
			written, again := Append(nil, message), message.ProtoReflect().New().Interface()
			if err := Unmarshal(written, again); err != nil || !proto.Equal(message, again) {
				t.Fatalf("%v is written as %s and read as %v, %v", message, written, again, err)
			}
		}
	})
}
