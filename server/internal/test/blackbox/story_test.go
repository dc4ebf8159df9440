package blackbox

import (
	"net/http"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAPrepaidCustomersWholeStory(t *testing.T) {
	t.Parallel()
	w := Shared(t)
	// A thousand input tokens cost a dollar.
	w.Price(Model, "1000", "1000")
	platform := w.Group(Cascading, Policy(List(Budget("MONTH", "1000"))))
	resellers := Policy(List(Budget("MONTH", "100", M{"reset_day": 3})), M{"time_zone": "Europe/Berlin"})
	first, second := w.Group(Under(platform), resellers), w.Group(Under(platform), resellers)

	customer := w.Group(Under(first), Policy(List(Budget("TOTAL", "0"))))
	key := w.Key(customer)
	figures := func(step, credit, spent, balance, byFirst, bySecond string) {
		t.Helper()
		t.Log(step)
		for _, replica := range []*Client{w.Client, w.B} {
			budgetOf(replica, customer).Has("items.0.limit_usd", credit, "items.0.used_usd", spent, "items.0.remaining_usd", balance, "items.2.used_usd", spent)
			budgetOf(replica, first).Has("items.0.used_usd", byFirst)
			budgetOf(replica, second).Has("items.0.used_usd", bySecond)
		}
	}
	isRefused := func(status int, code string) {
		t.Helper()
		for i := range 2 {
			w.On(i).Admit(key, 1).Is(status, "error.code", code)
		}
	}
	pays := func(replica *Client, payment, usd string) {
		t.Helper()
		grant(replica, payment, "COST", "TOTAL", M{"group_id": customer, "usd": usd}).Is(http.StatusOK, "usd", usd)
	}
	isRefused(http.StatusTooManyRequests, "budget_limit")

	pays(w.B, "payment-1", "5")
	figures("prepaid", "5", "0", "5", "0", "0")
	spend(w.Client, key, 3000)
	w.FlushRedis()
	spend(w.B, key, 2000)
	isRefused(http.StatusTooManyRequests, "budget_limit")
	figures("spent", "5", "5", "0", "5", "0")

	pays(w.Client, "payment-2", "10")
	w.FlushRedis()
	pays(w.B, "payment-2", "10")
	figures("topped up", "15", "5", "10", "5", "0")

	running := w.Reserve(key, 2000)
	w.Patch(customer, M{"disabled": true})
	budgetOf(w.B, customer).Has("items.0.reserved_usd", "2")
	isRefused(http.StatusForbidden, "disabled")
	w.B.Settle(running, 1500).Is(http.StatusOK, "cost_usd", "1.5")
	figures("paused", "15", "6.5", "8.5", "6.5", "0")

	w.B.Patch(customer, M{"disabled": false})
	running = w.Reserve(key, 1000)
	w.B.Write(http.MethodPost, Groups+"/"+customer+"/move", M{"parent_group_id": second})
	figures("moved with a request open", "15", "7.5", "7.5", "7.5", "0")
	spend(w.Client, key, 4000)
	w.FlushRedis()
	w.Settle(running, 500).Is(http.StatusOK)
	figures("settled after the move", "15", "11", "4", "7", "4")

	w.Restart()
	w.Admit(key, 4001).Is(http.StatusTooManyRequests, "error._extra.remaining", "4")
	spend(w.B, key, 4000)
	isRefused(http.StatusTooManyRequests, "budget_limit")
	figures("spent again", "15", "15", "0", "7", "8")
	w.Get(grantsRoute+"?group_id="+customer).Has("items.#.usd", []string{"10", "5"})
	w.Get("/v1/gateway/events").Has("items.#", 6)
	equal(t, "the ledger's nano-dollars", w.Number("SELECT sum(cost_nanos) FROM ledger"), 15e9)
}
