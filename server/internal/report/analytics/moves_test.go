package analytics_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const adviceOn = "/v1/rate-limits/recommendations?"

// use settles some requests of ten tokens each.
func use(w *Weir, times int, key string, fields ...M) {
	for range times {
		w.Settle(w.Reserve(key, 10, fields...), 10).Is(http.StatusOK)
	}
}

func pathOf(group, key string) string {
	prefix, _, _ := strings.Cut(key, ".")
	return Groups + "/" + group + "/api_keys/" + prefix
}

func TestAdviceCountsTrafficWhereItsCallerStandsNow(t *testing.T) {
	Both(t, func(_ *testing.T, w *Weir) {
		limits, ann := List(RPM(100), Limit("TOKEN", "DAY", 1000)), M{"end_user": "ann"}
		sized := Policy(limits, M{"end_user_limits": List(RPM(100))})
		alone, plan, org, old, joining := w.Group(sized), w.Group(sized), w.Group(Cascading, sized), w.Group(sized), w.Group(Cascading)
		heir := w.Group(Under(plan))
		w.Write(http.MethodPut, "/v1/gateway/users/u", Policy(limits))
		toAlone, toHeir, toUser, joiner := w.Key(old), w.Key(plan), w.Key(joining), w.Key(joining)
		for _, key := range []string{w.Key(alone), w.Key(heir), w.Key(org), w.Key(w.Group(), M{"user_id": "u"})} {
			use(w, 1, key, ann)
		}
		use(w, 6, toAlone, ann)
		use(w, 5, toHeir, ann)
		use(w, 3, toUser, ann)
		use(w, 4, joiner, ann)
		w.Clock.Advance(26 * time.Hour)
		peaks := func(of string, want ...int) Reply { return w.Get(adviceOn+of).Has("items.#.peak", want) }
		// What this finds is remembered, and must not outlast the move.
		peaks("group_id="+alone, 1, 10, 1)

		w.Write(http.MethodPost, pathOf(old, toAlone)+"/move", M{"group_id": alone})
		w.Write(http.MethodPost, pathOf(plan, toHeir)+"/move", M{"group_id": heir})
		w.Write(http.MethodPost, Groups+"/"+joining+"/move", M{"parent_group_id": org})
		w.Write(http.MethodPatch, pathOf(joining, toUser), M{"user_id": "u"})
		peaks("group_id="+alone, 7, 70, 7).Has("items.#.recommended_min", []int{14, 140, 14}, "items.0.requests", 7)
		peaks("group_id="+plan, 6, 60, 6)
		peaks("group_id="+org, 8, 80, 8)
		peaks("user_id=u", 4, 40)
		// A quota keeps what a caller used before it left.
		peaks("group_id="+old, 6, 60, 6)
	})
}

func TestAdviceCountsTheOpenRequestsOfManyKeysThatHaveMoved(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group, old := w.Group(Policy(List(RPM(100)))), w.Group()
	use(w, 3, w.Key(old))
	for range 9 {
		key := w.Key(old)
		use(w, 1, key)
		w.Reserve(key, 10)
		w.Write(http.MethodPost, pathOf(old, key)+"/move", M{"group_id": group})
	}
	w.Get(adviceOn+"group_id="+group).Has("items.#.peak", []int{18}, "items.0.requests", 9)
}

func TestAGroupsTokenGetsNoSizeFromTrafficOutsideItsSubtree(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	top, outside := w.Group(Cascading, Policy(List(RPM(100)))), w.Group()
	child := w.Group(Under(top), Policy(List(TPM(1000))))
	lead := w.As(w.Write(http.MethodPost, "/v1/tokens", M{"name": "lead", "scopes": []string{"read"}, "group_id": top}).Text("token"))
	own, stranger := w.Key(top), w.Key(outside)
	use(w, 2, own)
	use(w, 6, stranger)
	w.Write(http.MethodPost, pathOf(top, own)+"/move", M{"group_id": child})
	w.Write(http.MethodPost, pathOf(outside, stranger)+"/move", M{"group_id": top})
	w.Get(adviceOn).Has("items.#.recommended_min", []int{16, 40})
	told := lead.Get(adviceOn).Has("items.#.basis", []string{"moved_in", "peak"}, "items.#.peak", []int{2, 20}, "items.0.requests", 2)
	if told.Get("items.0.recommended_min").Value() != nil {
		t.Errorf("there is a size: %s", told.Raw)
	}
	w.Clock.Advance(10 * time.Minute)
	use(w, 3, stranger)
	lead.Get(adviceOn+"start_time="+told.Text("items.0.ask_from")).Has("items.0.basis", "peak", "items.0.recommended_min", 6)
}

func TestATiersLimitIsSizedByItsBusiestMember(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	alike := M{"limits": List(RPM(100))}
	for _, mode := range []M{{}, Cascading} {
		top := w.Group(mode, Policy(nil, M{"end_user_limits": List(RPM(100)), "tiers": M{"gold": alike, "idle": alike, "paid": alike}}))
		child := w.Group(Under(top))
		key, of := w.Key(child), adviceOn+"group_id="+top
		join := func(group, endUser, tier string) {
			w.Write(http.MethodPut, Groups+"/"+group+"/end_users/"+endUser, M{"tier": tier})
		}
		join(top, "v", "paid")
		join(child, "w", "paid")
		join(top, "x", "gold")
		for endUser, times := range map[string]int{"v": 1, "w": 5, "x": 7, "y": 9} {
			use(w, times, key, M{"end_user": endUser})
		}
		w.Get(of).Has("items.#.peak", []int{9, 7, 0, 5}, "items.1.tier", "gold", "items.3.tier", "paid", "items.3.requests", 6)
		w.Get(of+"&end_user=v").Has("items.#.recommended_min", []int{10}, "items.0.tier", "paid", "items.0.scope_id", "v", "items.0.peak", 1)
		// An end user's traffic follows them to another tier.
		join(top, "y", "paid")
		join(top, "x", "idle")
		w.Get(of).Has("items.#.peak", []int{0, 0, 7, 9})
	}
}

func TestAdviceHasRoomForLargeRequestsThatWereTurnedAway(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		group := w.Group(Policy(List(TPM(10_000))))
		key, of := w.Key(group), adviceOn+"group_id="+group
		use(w, 2, key)
		// The second is stored apart from the first, and is added to its row.
		for i, want := range []int{50_020, 100_020} {
			w.Admit(key, 50_000).Is(http.StatusTooManyRequests)
			Eventually(t, "the denial is stored", func() bool { return w.Get(of).Get("items.0.hits").Int() == int64(i+1) })
			w.Get(of).Has("items.0.recommended_min", want, "items.0.basis", "denied_demand")
		}
	})
}
