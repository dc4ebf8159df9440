package analytics_test

import (
	"net/http"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestALimitThatOthersShareIsSizedForThemWhoeverIsNamed(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	limits := List(RPM(100), Limit("TOKEN", "DAY", 1000))
	group := w.Group(Policy(nil, M{"end_user_limits": limits, "ip_limits": List(RPM(100)), "tiers": M{"paid": M{"limits": limits}}}))
	key, of := w.Key(group), adviceOn+"layer=end_user&group_id="+group+"&end_user="
	w.Write(http.MethodPut, Groups+"/"+group+"/end_users/paying", M{"tier": "paid"})
	w.Write(http.MethodPut, Groups+"/"+group+"/end_users/special", M{"limits": List(RPM(100))})
	for endUser, times := range map[string]int{"quiet": 1, "busy": 4, "paying": 9, "special": 2} {
		use(w, times, key, M{"end_user": endUser, "client_ip": "192.0.2.1"})
	}
	w.Clock.Advance(26 * time.Hour)
	use(w, 1, key, M{"end_user": "new", "client_ip": "192.0.2.2"})
	others := []string{"other_callers", "other_callers"}
	for endUser, peaks := range map[string][]int{"quiet": {1, 10}, "new": {1, 10}, "absent": {0, 0}} {
		w.Get(of+endUser).Has("items.#.recommended_min", []int{8, 80}, "items.#.basis", others, "items.#.peak", peaks, "items.0.scope_id", endUser)
	}
	w.Get(of+"busy").Has("items.#.recommended_min", []int{8, 80}, "items.0.basis", "peak")
	w.Get(of+"special").Has("items.#.recommended_min", []int{4}, "items.0.basis", "peak")
	w.Get(adviceOn+"layer=ip&client_ip=192.0.2.2&group_id="+group).Has("items.#.recommended_min", []int{32}, "items.0.peak", 1)
}

func TestALimitThatCountsEachGroupsEndUsersApartIsSizedForAllOfThoseGroups(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	perGroup := Policy(nil, M{"end_user_limits": List(RPM(100)), "end_users_per_group": true})
	top := w.Group(Cascading, perGroup)
	w.Write(http.MethodPut, "/v1/gateway/models/"+Model, perGroup)
	quiet, busy := w.Group(Under(top)), w.Group(Under(top))
	use(w, 1, w.Key(quiet), M{"end_user": "ann"})
	use(w, 5, w.Key(busy), M{"end_user": "ann"})
	for _, who := range []string{"", "&end_user=ann"} {
		w.Get(adviceOn+"model="+Model+"&group_id="+quiet+who).Has("items.#.peak", []int{1, 1}, "items.#.recommended_min", []int{10, 10})
	}
}

func TestAnInheritedLimitOnEndUsersIsSizedForEveryHeir(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	top := w.Group(Policy(nil, M{"end_user_limits": List(RPM(100)), "tiers": M{"paid": M{"limits": List(RPM(500))}}}))
	heir := M{"hierarchy": M{"limit_enforcement": "INDEPENDENT", "parent_group_id": top}}
	quiet, busy := w.Group(heir), w.Group(heir)
	for group, times := range map[string]int{quiet: 1, busy: 5} {
		w.Write(http.MethodPut, Groups+"/"+group+"/end_users/paying", M{"tier": "paid"})
		use(w, times, w.Key(group), M{"end_user": "ann"})
		use(w, 3*times, w.Key(group), M{"end_user": "paying"})
	}
	w.Get(adviceOn+"group_id="+quiet).Has("items.#.peak", []int{1}, "items.#.recommended_min", []int{10}, "items.0.basis", "other_callers")
	w.Get(adviceOn+"end_user=paying&group_id="+quiet).Has("items.#.peak", []int{3}, "items.#.recommended_min", []int{30})
	w.Get(adviceOn).Has("items.#.recommended_min", []int{10, 30})
}
