package simulate_test

import (
	"testing"

	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestARequestThatWaitsThroughLaterBatchesIsJudgedOnceAsItself(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	a, s := w.Servers[0].API, &site{Client: w.Client, w: w, keys: map[string]string{}}
	s.apply(team(""))
	loose := a.Catalog.Snapshot().Workspace("default")
	s.apply(team("rps: 1, on_exceed: queue, max_wait_seconds: 60"))
	queueing, from := a.Catalog.Snapshot().Workspace("default"), w.Clock.Now().UnixMicro()
	group := loose.AnyGroup(loose.AnyKey(s.prefix("a")).Spec.GroupId)
	const requests = 20
	for name, todayQueues := range map[string]bool{"today": true, "the proposal": false} {
		today, proposed := loose, queueing
		if todayQueues {
			today, proposed = queueing, loose
		}
		judged, waited := map[int64]bool{}, 0
		replay := a.Admission.NewReplay(today, proposed, from, from, func(c *admission.Comparison) {
			judged[c.Nonce], waited = true, waited+len(c.Today.Effects)+len(c.Proposed.Effects)
		})
		for i := range int64(requests) {
			batch, err := replay.Begin(t.Context(), []ledger.Entry{{
				ID: ledger.ID{Admitted: from + i, Nonce: i}, Key: s.prefix("a"), Group: group.ID(), GroupPath: loose.Path(group), Model: Model,
			}})
			if err == nil {
				_, err = replay.Complete(t.Context(), batch)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if err := replay.Finish(t.Context()); err != nil || len(judged) != requests || waited != requests-1 {
			t.Errorf("when %s queues, %d requests are judged and %d wait: %v", name, len(judged), waited, err)
		}
	}
}
