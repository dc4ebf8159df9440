package main

import (
	"math/rand/v2"
	"strconv"
)

// The workload's limits are the same on every layer, and too high to deny.
const (
	rpm = 100_000_000
	tpm = 4_000_000_000

	groups, teams  = 10, 100
	baseKeys       = 1000
	endUsersPerKey = 10
	model          = "acme/chat"
)

// layers has the names of the five layers, each with a limit on requests and one on tokens.
var layers = [...]string{"org", "group", "team", "key", "end_user"}

// call is one request of one end user.
type call struct {
	endUser       int
	input, output int64
}

func randomCall(random *rand.Rand, keys int) call {
	return call{random.IntN(keys * endUsersPerKey), 100 + random.Int64N(400), 100 + random.Int64N(200)}
}

func (c call) key() int      { return c.endUser / endUsersPerKey }
func (c call) tokens() int64 { return c.input + c.output }

// used is what a settled call reports: less than its estimate, so that every Settle refunds.
func (c call) used() int64 { return c.output / 2 }

// scopes numbers the call's scope on each layer.
func (c call) scopes() [len(layers)]int {
	return [...]int{0, c.key() % groups, c.key() % teams, c.key(), c.endUser}
}

var endUserNames = func() []string {
	names := make([]string, 10*baseKeys*endUsersPerKey)
	for i := range names {
		names[i] = "u-" + strconv.Itoa(i)
	}
	return names
}()

// tally is what the callers were told, for the first scope of each layer and so for the whole org.
type tally struct {
	requests, tokens [len(layers)]int64
	denied           int64
}

func (t *tally) allow(c call, tokens int64) {
	for layer, scope := range c.scopes() {
		if scope == 0 {
			t.requests[layer]++
			t.tokens[layer] += tokens
		}
	}
}

func (t *tally) add(other *tally) {
	t.denied += other.denied
	for layer := range layers {
		t.requests[layer] += other.requests[layer]
		t.tokens[layer] += other.tokens[layer]
	}
}
