package blackbox

import (
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var perGroup = M{"end_users_per_group": true}

func dailyTokens(threshold int64, more ...M) M {
	return M{"end_user_limits": List(Limit("TOKEN", "DAY", threshold, more...))}
}

// customers makes two groups under a parent, with a key each. Both keys belong to one user.
func customers(w *Weir, parent string) (groups, keys [2]string) {
	for i, name := range []string{"first", "second"} {
		groups[i] = w.Group(Under(parent), M{"metadata": M{"external_entity_id": name}})
		keys[i] = w.Key(groups[i], M{"user_id": "ada"})
	}
	return groups, keys
}

func TestEachGroupsEndUsersAreCountedApart(t *testing.T) {
	t.Parallel()
	for holder, put := range map[string]func(w *Weir, root string, policy M){
		"root":  func(w *Weir, root string, policy M) { w.Patch(root, policy) },
		"user":  func(w *Weir, _ string, policy M) { w.Write("PUT", "/v1/gateway/users/ada", policy) },
		"model": func(w *Weir, _ string, policy M) { w.Write("PUT", "/v1/gateway/models/"+Model, policy) },
	} {
		t.Run(holder, func(t *testing.T) {
			Both(t, func(t *testing.T, w *Weir) {
				root := w.Group(Cascading)
				groups, keys := customers(w, root)
				remaining := func(when string, first, second int) {
					t.Log(when)
					w.Admit(keys[0], 0, as("1"), dryRun).Is(200, left, first)
					w.B.Admit(keys[1], 0, as("1"), dryRun).Is(200, left, second)
				}
				put(w, root, Policy(nil, dailyTokens(100)))
				spend(w.Client, keys[0], 10, as("1"))
				open := w.Reserve(keys[1], 20, as("1"))
				remaining("together", 70, 70)

				put(w, root, Policy(nil, dailyTokens(100), perGroup))
				remaining("switched on", 90, 80)
				w.Settle(open, 25).Is(200)
				spend(w.B, keys[0], 5, as("1"))
				remaining("settled", 85, 75)
				w.Admit(keys[1], 76, as("1")).Is(429, layer, "end_user", scopeID, "1")
				equal(t, "the denial's group", w.Admit(keys[1], 76, as("1")).Header.Get("X-Weir-Limit-Group"), groups[1])
				w.Restart()
				remaining("restarted with nothing in the meter", 85, 75)

				put(w, root, Policy(nil, dailyTokens(100)))
				remaining("switched off", 60, 60)
				spend(w.Client, keys[1], 7, as("1"))
				put(w, root, Policy(nil, dailyTokens(100), perGroup))
				remaining("switched on again", 85, 68)
			})
		})
	}
}

func TestAnAncestorsRecordsAndTiersAreCountedApartToo(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		tiers := M{"tiers": M{"paid": M{"limits": List(RPM(3), Slots(9))}}}
		root := w.Group(Cascading, Policy(nil, tiers))
		_, keys := customers(w, root)
		w.Write("PUT", Groups+"/"+root+"/end_users/own", M{"limits": List(Limit("REQUEST", "DAY", 4))})
		w.Write("PUT", Groups+"/"+root+"/end_users/tiered", M{"tier": "paid"})
		equal(t, "passes while together", w.Passes(3, keys[0], 0, as("own"))+w.Passes(3, keys[1], 0, as("own")), 4)

		w.Patch(root, Policy(nil, tiers, perGroup))
		for i, key := range keys {
			equal(t, "further passes under the record", w.Passes(5, key, 0, as("own")), []int{1, 3}[i])
			equal(t, "passes under the tier", w.Passes(5, key, 0, as("tiered")), 3)
		}
	})
}

func TestAChildCannotSplitItsAncestorsEndUsers(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	groups, keys := customers(w, w.Group(Cascading, Policy(nil, dailyTokens(100))))
	w.Patch(groups[1], Policy(nil, perGroup))
	spend(w.Client, keys[0], 60, as("1"))
	w.Admit(keys[1], 41, as("1")).Is(429)
}

func TestIndependentGroupsKeepTheirEndUsersCountersThroughASwitch(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	limits := M{"end_user_limits": List(RPM(2))}
	root := w.Group(Policy(nil, limits))
	groups, keys := customers(w, root)
	equal(t, "the first group's passes", w.Passes(3, keys[0], 0, as("1")), 2)
	w.Patch(root, Policy(nil, limits, perGroup))
	w.Get(Groups+"/"+groups[0]).Has("effective_policy.end_users_per_group", true)
	equal(t, "its further passes", w.Passes(3, keys[0], 0, as("1")), 0)
	equal(t, "the second group's passes", w.Passes(3, keys[1], 0, as("1")), 2)
}

func TestReadingsAndAlertsSayWhoseEndUserItIs(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		receiver := alertTo(w)
		root := w.Group(Cascading, Policy(nil, dailyTokens(100, M{"alert_at_percent": []int{50}}), perGroup))
		w.Write("PUT", "/v1/gateway/models/"+Model, Policy(nil, M{"end_user_limits": List(Slots(5))}, perGroup))
		groups, keys := customers(w, root)
		held := []string{w.Reserve(keys[0], 60, as("1")), w.Reserve(keys[1], 70, as("1"))}

		counters(w.B, "counter=tpd&end_user=1&key="+prefixOf(keys[1])).Has("items.#", 1,
			"items.0.used", 70, "items.0.reserved", 70, "items.0.end_user_group", groups[1], "items.0.source_group", root)
		counters(w.B, "counter=tpd&end_user=1").Has("items.#.used", []int{0, 60, 70}, "items.#.end_user_group", []string{root, groups[0], groups[1]})
		counters(w.B, "end_user=1&model="+Model).Has("items.#", 0)

		w.Clock.Advance(time.Second)
		w.Settle(held[0], 60).Is(200)
		w.Settle(held[1], 70).Is(200)
		w.Admit(keys[0], 41, as("1")).Is(429)
		awaitEvents(w, 1)
		w.Clock.Advance(time.Second)
		advice := reports + "recommendations?layer=end_user&"
		w.Get(advice+"counter=tpd").Has("items.#.peak", []int{70}, "items.0.requests", 2, "items.0.hits", 1)
		w.Get(advice+"counter=tpd&group_id="+groups[0]).Has("items.#.peak", []int{60}, "items.0.hits", 1)
		w.Get(advice+"counter=tpd&end_user=1&group_id="+groups[1]).Has("items.#.peak", []int{70}, "items.0.hits", 0)
		w.Get(advice+"model="+Model).Has("items.#.peak", []int{1}, "items.0.requests", 2)

		var told []string
		for _, alert := range allAlerts(w, receiver) {
			who, _, _ := strings.Cut(alert.Text("text"), " has used")
			told = append(told, alert.Text("data.externalEntityId")+": "+who)
		}
		slices.Sort(told)
		equal(t, "the alerts", strings.Join(told, "; "), `first: The end_user "1" of "first"; second: The end_user "1" of "second"`)
	}, AllowLoopback)
}
