package cli_test

import (
	"encoding/csv"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestCSVCarriesAllThatACostDependsOn(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const since = "--since=2026-01-14"
		w.Price(Model, "1", "1")
		key, other := w.Key(w.Group(M{"metadata": M{"external_entity_id": "acme"}})), w.Key(w.Group())
		w.Settle(w.Reserve(key, 1, M{"request_id": "r", "end_user": "u"}), 0, M{"model": "=served", "cost_usd": "0.25", "usage": M{
			"input_tokens": 1000, "cached_input_tokens": 100, "cache_write_tokens": 70, "cache_write_1h_tokens": 30, "audio_input_tokens": 20,
			"output_tokens": 500, "audio_output_tokens": 40, "reasoning_tokens": 60, "service_tier": "flex", "uses": M{"web_search": 3, "code": 1},
			"prompts": List(M{"input_tokens": 100, "output_tokens": 5})}}).Is(200)
		w.Clock.Advance(time.Second)
		// Metadata of this size ends a page after fewer than 40 events.
		for range 40 {
			w.Settle(w.Reserve(other, 1), 1, M{"metadata": M{"note": strings.Repeat("x", 60_000)}}).Is(200)
		}

		rows, err := csv.NewReader(strings.NewReader(weir(w, "events", since, "--csv").out)).ReadAll()
		if err != nil || len(rows) != 42 {
			t.Fatalf("read %d rows, %v", len(rows), err)
		}
		var cells []string
		for i, name := range rows[0][1:] {
			cells = append(cells, name+"="+rows[1][i+1])
		}
		equal(t, "the first row", strings.Join(cells, " "), "timestamp=2026-01-14T12:00:00Z request_id=r external_entity_id=acme api_key_prefix="+prefix(key)+
			" end_user=u model=acme/chat served_model='=served service_tier=flex input_tokens=1000 cached_input_tokens=100 cache_write_tokens=70"+
			" cache_write_1h_tokens=30 audio_input_tokens=20 output_tokens=500 audio_output_tokens=40 reasoning_tokens=60"+
			` uses={"code":1,"web_search":3} cost_usd=0.25 cost_given=true prompts=[{"input_tokens":100,"output_tokens":5},{"input_tokens":900,"output_tokens":495,`+
			`"cached_input_tokens":100,"cache_write_tokens":70,"cache_write_1h_tokens":30,"audio_input_tokens":20,"audio_output_tokens":40,"reasoning_tokens":60}] user_id=`)
		equal(t, "a plain row", strings.Join(rows[41][7:], ","), ",,1,0,0,0,0,0,0,0,,0.000001,false,,")
		weir(w, "usage", "--group", "acme", "--csv").shows(",1000,500,100,0.25,70,30,20,40,60")

		weir(w, "events", since, "--group", "acme").shows("acme acme/chat =served flex 1000 500 $0.25").hides("$0.000001")
		equal(t, "one key's events", weir(w, "events", since, "--key", other, "--json").json("#"), "40")
		weir(w, "events", since, "--until", "2026-01-14").exits(0, "No such request")
		try(w.Client, "events").exits(2)
	})
}
