package analytics_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// step is the Admit or the Settle of a numbered request, some time after the traffic began.
type step struct {
	after        time.Duration
	request      int
	admit, usage M
}

// drawSteps makes a day and a half of clumps of requests. They overlap, most reserve far more or less than they use,
// and those of the last clump are never settled.
func drawSteps(r *rand.Rand) (steps []step) {
	const clumps = 4
	for clump := range clumps {
		began, together := time.Duration(clump)*12*time.Hour+time.Duration(r.Int64N(int64(time.Hour))), r.IntN(3) == 0
		spread := []time.Duration{time.Second, 50 * time.Second, 10 * time.Minute}[r.IntN(3)]
		for range 2 + r.IntN(10) {
			at, input, output := began+time.Duration(r.Int64N(int64(spread))), 1+r.Int64N(500), r.Int64N(300)
			admit := []M{
				{"input_tokens": input, "max_output_tokens": 4096},
				{"input_tokens": 3 * input, "max_output_tokens": 16_000, "extras": M{"cache_write": true}},
				{"input_tokens": input, "fit_output": true},
				{"input_tokens": 0},
			}[r.IntN(4)]
			admit["end_user"], admit["lease_seconds"] = fmt.Sprint("user-", r.IntN(2)), 3600
			end := at + time.Duration(r.Int64N(int64([]time.Duration{time.Second, 20 * time.Minute}[r.IntN(2)])))
			if together {
				end = began + spread + 15*time.Minute
			}
			if steps = append(steps, step{after: at, request: len(steps), admit: admit}); clump < clumps-1 {
				usage := M{"input_tokens": input, "cached_input_tokens": input * r.Int64N(2), "output_tokens": output}
				steps = append(steps, step{after: end, request: len(steps) - 1, usage: usage})
			}
		}
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(a.after, b.after) })
	return steps
}

// send plays the steps from a time on, with a key of each group, and counts each group's denials.
func send(w *Weir, began time.Time, steps []step, groups ...string) (denied []int) {
	denied = make([]int, len(groups))
	var keys []string
	for _, group := range groups {
		keys = append(keys, w.Key(group))
	}
	reservations := map[[2]int]string{}
	for _, s := range steps {
		w.Clock.Advance(began.Add(s.after).Sub(w.Clock.Now()))
		for g, key := range keys {
			if id := [2]int{g, s.request}; s.admit != nil {
				reply := w.On(s.request).Admit(key, 0, s.admit)
				if reservations[id] = reply.Text("reservation"); reply.Status != http.StatusOK {
					reply.Is(http.StatusTooManyRequests)
					denied[g]++
				}
			} else if reservations[id] != "" {
				w.Settle(reservations[id], 0, M{"usage": s.usage}).Is(http.StatusOK)
			}
		}
	}
	return denied
}

// sized returns the policy that has one of each recommendation's figures as its size.
func sized(items []gjson.Result, algorithm string, size func(item gjson.Result) int64) M {
	byLayer := map[string][]M{}
	for _, item := range items {
		limit := M{"type": item.Get("type").String(), "threshold": size(item)}
		if limit["type"] == "COST" {
			limit = M{"type": "COST", "usd": fmt.Sprintf("%d.%09d", size(item)/1e9, size(item)%1e9)}
		}
		if unit := item.Get("unit").String(); limit["type"] != "CONCURRENT_REQUEST" {
			limit["unit"] = unit
		}
		byLayer[item.Get("layer").String()] = append(byLayer[item.Get("layer").String()], limit)
	}
	return Policy(byLayer["group"], M{"end_user_limits": byLayer["end_user"], "algorithm": algorithm})
}

func TestTrafficThatIsSentAgainPassesTheAdvisedLimits(t *testing.T) {
	t.Parallel()
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			const large = 1_000_000_000
			w, algorithm := []func(testing.TB, ...Option) *Weir{Embedded, Shared}[seed%2](t), algorithms[seed%3]
			w.Price(Model, "3", "15", M{"max_output_tokens": 8000})
			limits := List(Limit("REQUEST", "SECOND", large), RPM(large), Limit("TOKEN", "SECOND", large), TPM(large), Limit("UNCACHED_INPUT_TOKEN", "MINUTE", large),
				Limit("OUTPUT_TOKEN", "HOUR", large), Limit("REQUEST", "DAY", large), Limit("TOKEN", "DAY", large), Budget("DAY", "9000"), Budget("MONTH", "9000"), Slots(large))
			observed, steps, began := w.Group(Policy(limits, M{"end_user_limits": limits})), drawSteps(rand.New(rand.NewPCG(seed, 5))), w.Clock.Now()
			if denied := send(w, began, steps, observed); denied[0] > 0 {
				t.Fatalf("the large limits denied %d requests", denied[0])
			}
			advice := w.Get("/v1/rate-limits/recommendations?group_id="+observed).Has("items.#", 2*len(limits))
			items := advice.Get("items").Array()
			advised := w.Group(sized(items, algorithm, func(item gjson.Result) int64 { return figure(item, "recommended_min") }))
			byUsage := w.Group(sized(items, algorithm, func(item gjson.Result) int64 { return max(1, 2*figure(item, "peak"), 2*figure(item, "projected")) }))
			switch denied := send(w, began.Add(7*24*time.Hour), steps, advised, byUsage); {
			case denied[0] > 0:
				t.Errorf("the advised limits denied %d requests: %s\n%s", denied[0], w.Get("/v1/rate-limits/events?group_id="+advised).Raw, advice.Raw)
			case denied[1] == 0:
				t.Error("twice the usage was enough too, so the traffic tests nothing")
			}
		})
	}
}

func TestRequestsThatAreStillOpenCountInAdvice(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group(Policy(List(RPM(100), TPM(100_000)), M{"end_user_limits": List(Slots(100))}))
	key, advice := w.Key(group), "/v1/rate-limits/recommendations?group_id="+group
	var open []string
	for range 5 {
		open = append(open, w.Reserve(key, 100, M{"max_output_tokens": 900, "end_user": "ann"}))
		w.Clock.Advance(time.Second)
	}
	sizes := []any{"items.#.counter", []string{"rpm", "tpm", "concurrency"}, "items.#.recommended_min", []int{10, 5000, 10},
		"items.#.basis", []string{"peak", "open_requests", "peak"}, "items.0.verdict", "never_fires"}
	w.Get(advice).Has(sizes...)
	for _, reservation := range open {
		w.Settle(reservation, 100).Is(http.StatusOK)
	}
	w.Clock.Advance(time.Second)
	w.Get(advice).Has(sizes...).Has("items.#.peak", []int{5, 500, 5})
}
