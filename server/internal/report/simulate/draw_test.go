package simulate_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// draws makes policies and traffic from a seed.
type draws struct {
	*rand.Rand
	bursts bool
}

func oneOf[T any](d draws, values ...T) T { return values[d.IntN(len(values))] }

// A limit's usual size is one that the drawn traffic reaches now and then.
var usualSizes = []struct {
	name string
	size float64
}{
	{"rps", 2}, {"rpm", 5}, {"tpm", 4000}, {"itpm", 3000}, {"otpm", 1200}, {"uitpm", 2500}, {"concurrency", 2},
	{"rph", 9}, {"tpd", 14_000}, {"otpw", 8000}, {"rpmo", 30}, {"t_total", 40_000},
	{"hourly_budget_usd", 0.05}, {"daily_budget_usd", 0.08}, {"monthly_budget_usd", 0.2}, {"total_budget_usd", 0.3},
}

func (d draws) limits(most int, scale float64) M {
	limits := M{}
	for range d.IntN(most + 1) {
		usual := oneOf(d, usualSizes...)
		if size := usual.size * scale * (0.7 + d.Float64()); usual.size < 1 {
			limits[usual.name] = json.Number(fmt.Sprintf("%.4f", size))
		} else {
			limits[usual.name] = int(size) + 1
		}
	}
	return limits
}

func (d draws) policy(scale float64, more M) M {
	p := d.limits(2, scale)
	p["algorithm"] = oneOf(d, "sliding_window", "sliding_window", "token_bucket", "fixed_window")
	p["time_zone"] = oneOf(d, "UTC", "Asia/Kathmandu", "America/Los_Angeles")
	switch d.IntN(8) {
	case 0:
		p["end_user_limit"] = d.limits(2, 0.6)
	case 1:
		p["ip_limit"] = d.limits(2, 0.6)
	case 2:
		p["schedule"] = List(M{"cron": "* */2 * * *", "rpm": 2})
	case 3:
		p["daily_budget_usd"], p["brake"] = json.Number(fmt.Sprintf("%.3f", 0.1*scale)), M{"at_percent": 40, "rpm": 2}
	case 4:
		if d.bursts {
			p["rpm"], p["burst"] = int(2*scale), M{"multiplier": 2, "duration_seconds": 30, "triggers_per_day": 2, "cooldown_seconds": 60}
		}
	}
	maps.Copy(p, more)
	return p
}

var (
	drawnKeys   = []string{"k0", "k1", "k2", "k3"}
	drawnModels = []string{"big-1", "big-2", "small"}
)

// file returns a policy file with a cascading tree and an independent one. All files have the same groups, keys
// and prices. With loose, there are no limits.
func (d draws) file(loose bool) string {
	policy := func(scale float64, more M) M {
		if loose {
			return more
		}
		return d.policy(scale, more)
	}
	models := func() any {
		if loose || d.IntN(2) == 0 {
			return []string{"big-*", "small"}
		}
		return M{"big-*": M{"tpd": 6000 + d.IntN(9000)}, "small": M{"rpm": 2 + d.IntN(3)}}
	}
	key := func(more M) M {
		if !loose && d.IntN(3) == 0 {
			more["on_exceed"], more["on_budget_exceeded"], more["fallback_chain"] = "fallback", "fallback", []string{"big-1", "small"}
		}
		return policy(1, more)
	}
	paid := M{"paid": M{"rpm": 100}}
	if !loose {
		paid["paid"] = M{"rph": 2 + d.IntN(4)}
	}
	price := M{"input": 5, "output": 20, "cached_input": 0.5, "reasoning": 30, "fees_usd": M{"search": 0.001},
		"variants": List(M{"above_input_tokens": 900, "price": M{"input": 8, "output": 25}}, M{"service_tier": "priority", "price": M{"input": 9, "output": 30}})}
	// The ceiling rule has nothing to say of a group without limits, so in the cascading tree one level has none.
	root, team := M{"mode": "cascading", "models": []string{"*"}}, M{"models": models(), "keys": M{"k0": key(M{"user": "ann"}), "k1": key(M{})}}
	if d.IntN(2) == 0 {
		root = policy(2, root)
	} else {
		team = policy(2, team)
	}
	root["groups"] = M{"team": team}
	text, _ := json.Marshal(M{
		"models": M{"big-*": policy(2, M{"price": price}), "small": M{"price": M{"input": 1, "output": 2}}},
		"users":  M{"ann": policy(2, M{"max_wait_seconds": 0})},
		"groups": M{"org": root, "plan": policy(1, M{"models": []string{"*"}, "tiers": paid, "groups": M{
			"tenant-a": policy(1, M{"models": models(), "end_users": M{"eu-0": M{"tier": "paid"}}, "keys": M{"k2": key(M{"user": "ann"})}}),
			"tenant-b": M{"models": models(), "keys": M{"k3": key(M{})}},
		}})},
	})
	return string(text)
}

// request is one call of a model.
type request struct {
	key, model, endUser, address, tier         string
	input, cached, output, reasoning, searches int64
}

func (d draws) request() request {
	r := request{
		key: oneOf(d, drawnKeys...), model: oneOf(d, drawnModels...), endUser: oneOf(d, "", "eu-0", "eu-1"), address: oneOf(d, "", "192.0.2.1", "192.0.2.2"),
		tier: oneOf(d, "", "", "priority"), input: d.Int64N(1200), output: oneOf(d, 0, d.Int64N(500), d.Int64N(500)),
	}
	r.cached = oneOf(d, 0, r.input/3)
	return r
}

// gap is the time between two requests. Most come in clumps, and the clumps span days.
func (d draws) gap() time.Duration {
	longest := 3 * time.Second
	switch n := d.IntN(100); {
	case n < 3:
		longest = 20 * time.Hour
	case n < 8:
		longest = time.Hour
	case n < 25:
		longest = 40 * time.Second
	}
	return time.Millisecond + time.Duration(d.Int64N(int64(longest)))
}
