package analytics_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func readerOf(w *Weir, group string) *Client {
	return w.As(w.Write(http.MethodPost, "/v1/tokens", M{"name": "lead", "scopes": []string{"read"}, "group_id": group}).Text("token"))
}

func TestAGroupsTokenLearnsNothingOfWhatItsCallersDidBeforeTheyJoined(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		limits := Policy(List(RPM(5), Limit("TOKEN", "DAY", 1000)))
		top, outside, joining := w.Group(Cascading, limits), w.Group(), w.Group(Cascading, limits)
		key, lead := w.Key(outside, limits), readerOf(w, top)
		carried := w.Key(joining)
		start := w.Clock.Now()
		for _, key := range []string{key, carried} {
			use(w, 5, key)
			w.Admit(key, 10).Is(http.StatusTooManyRequests)
		}
		prefix, _, _ := strings.Cut(key, ".")
		scopes := []string{"layer=key&key=" + prefix, "group_id=" + joining}
		for _, scope := range scopes {
			Eventually(t, "the denial is stored", func() bool { return w.Get(adviceOn+scope).Get("items.0.hits").Int() == 1 })
		}
		w.Clock.Advance(20 * time.Hour)
		w.Write(http.MethodPost, pathOf(outside, key)+"/move", M{"group_id": top})
		w.Write(http.MethodPost, Groups+"/"+joining+"/move", M{"parent_group_id": top})
		w.Clock.Advance(time.Minute)
		use(w, 1, key)
		use(w, 1, carried)

		for _, scope := range scopes {
			w.Get(adviceOn+scope).Has("items.0.peak", 5)
			// The answer is the same whether or not the range has the outside traffic.
			for _, from := range []time.Time{start.Add(-time.Hour), start.Add(time.Hour)} {
				lead.Get(adviceOn+scope+"&start_time="+from.UTC().Format(time.RFC3339)).Has(
					"items.0.peak", 1, "items.1.peak", 10, "items.0.requests", 1, "items.0.hits", 0, "items.0.basis", "moved_in", "items.1.basis", "moved_in")
			}
			series := "/v1/rate-limits/timeseries?" + scope + "&end_time=" + start.Add(time.Hour).UTC().Format(time.RFC3339)
			used := func(c *Client) bool { return c.Get(series).Get("points.#(utilization>0)").Exists() }
			if !used(w.Client) || used(lead) {
				t.Errorf("%s: the workspace sees a limit in use: %v, and the group: %v", scope, used(w.Client), used(lead))
			}
		}
		// Its 10 tokens of the last hour are all that it may project from.
		const fullest = "/v1/rate-limits/fullest?layer=key&counter=tpd"
		if got, all := lead.Get(fullest).Get("items.0.projected").Int(), w.Get(fullest).Get("items.0.projected").Int(); got == 0 || got == all {
			t.Errorf("the group's projection is %d, and the workspace's %d", got, all)
		}
	})
}

func TestOnlyAMoveFromOutsideTheSubtreeWithholdsASize(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	limited := Policy(List(RPM(100)))
	top, outside := w.Group(Cascading), w.Group(Cascading)
	passage, home, calm, lead := w.Group(Under(outside)), w.Group(Under(top), limited), w.Group(Under(top), limited), readerOf(w, top)
	traveller, local := w.Key(passage), w.Key(home)
	step := func(path string, body M) {
		w.Clock.Advance(time.Minute)
		w.Write(http.MethodPost, path+"/move", body)
	}
	step(Groups+"/"+passage, M{"parent_group_id": top})
	joined := w.Clock.Now().Truncate(time.Second).Add(time.Second).UTC().Format(time.RFC3339)
	step(pathOf(passage, traveller), M{"group_id": home})
	step(pathOf(home, local), M{"group_id": calm})
	step(Groups+"/"+top, M{"parent_group_id": outside})
	born, _, _ := strings.Cut(w.Key(passage, limited), ".")
	lead.Get(adviceOn+"group_id="+home).Has("items.0.basis", "moved_in", "items.0.ask_from", joined)
	lead.Get(adviceOn+"group_id="+calm).Has("items.0.basis", "peak")
	lead.Get(adviceOn+"key="+born).Has("items.0.basis", "peak")
}
