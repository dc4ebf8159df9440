package blackbox

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestACustomerSeesItsOwnLimitsAndNobodyElses(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const path = "/v1/me/limits"
		w.Price(Model, "1", "1", Policy(List(RPM(900))))
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(RPM(800))))
		root := w.Group(Cascading, OnModel(TPM(7000)), Policy(List(Budget("MONTH", "600"))))
		own := w.Group(Under(root), OnModel(TPM(5000)), Policy(List(Budget("MONTH", "5"))))
		key := w.Key(own, M{"user_id": "ann"}, Policy(List(RPM(10))))
		w.Reserve(w.Key(w.Group(Under(root), Policy(List(RPM(3))))), 500)
		w.Reserve(w.Key(own, Policy(List(RPM(4)))), 200)
		w.Reserve(key, 1000)

		mine := w.On(1).As(key).Get(path).Has("items.#.counter", []string{"rpm", "budget", "tpm"}, "items.0.used", 1,
			"items.1.remaining_usd", "4.9988", "items.2.model", Model, "items.2.reserved", 1200, "pagination", Absent)
		w.Get("/v1/rate-limits/counters?counter=budget&group_id="+own).Has("items.0", JSON(mine.Get("items.1").Raw))
		w.As("").Do("GET", path, nil, "X-Api-Key", key).Is(200, "items.#", 3)

		parent := w.Group(Policy(List(RPM(20))))
		w.Reserve(w.Key(parent), 1)
		heir := w.As(w.Key(w.Group(Under(parent)))).Get(path).Has("items.#.remaining", []int{20})
		if strings.Contains(mine.Raw, root) || strings.Contains(heir.Raw, parent) {
			t.Errorf("an ancestor is named in %s or %s", mine.Raw, heir.Raw)
		}

		stranger := w.NewWorkspace("other")
		w.Write("DELETE", Groups+"/"+own, nil)
		for _, secret := range []string{"", Token, key, stranger.Key(stranger.Group())} {
			w.As(secret).Do("GET", path, nil).Is(401, "error.code", "invalid_api_key")
		}
	})
}
