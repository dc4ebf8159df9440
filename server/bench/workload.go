package main

import (
	"math/rand/v2"
	"strconv"
)

// The workload's limits are the same on every layer, and too high to deny.
const (
	rpm = 100_000_000
	tpm = 4_000_000_000

	groups, teams          = 10, 100
	baseKeys, baseEndUsers = 1000, 10_000
	model                  = "acme/chat"
	// These are the model's prices, in nano-dollars a token.
	inputPrice, outputPrice = 1000, 2000
)

// layers has the names of the five layers.
var layers = [...]string{"org", "group", "team", "key", "end_user"}

const orgLayer, keyLayer, endUserLayer = 0, 3, 4

// The measures that limits count. Cost is in nano-dollars.
const (
	requests = iota
	tokens
	slots
	cost
)

// counterNames has Weir's name for the limit on each measure.
var counterNames = [...]string{requests: "rpm", tokens: "tpm", slots: "concurrency", cost: "budget"}

// population is who makes the calls. Each end user keeps to one key.
type population struct{ keys, endUsers int }

// call is one request of one end user.
type call struct {
	key, endUser  int
	input, output int64
}

func (p population) call(endUser int) call { return call{endUser % p.keys, endUser, 300, 200} }

func (p population) randomCall(random *rand.Rand) call {
	c := p.call(random.IntN(p.endUsers))
	c.input, c.output = 100+random.Int64N(400), 100+random.Int64N(200)
	return c
}

// scopeCount is the number of scopes that have counters, once everybody has called.
func (p population) scopeCount() int { return 1 + groups + teams + p.keys + p.endUsers }

func (c call) tokens() int64 { return c.input + c.output }

// used is the output that a settled call reports: less than its estimate, so that every Settle refunds.
func (c call) used() int64 { return c.output / 2 }

// scopes numbers the call's scope on each layer.
func (c call) scopes() [len(layers)]int {
	return [...]int{0, c.key % groups, c.key % teams, c.key, c.endUser}
}

var endUserNames = func() []string {
	names := make([]string, 10*baseEndUsers)
	for i := range names {
		names[i] = "u-" + strconv.Itoa(i)
	}
	return names
}()

// tally has each measure for the first scope of each layer, and so for the whole org.
type tally [len(layers)][len(counterNames)]int64

// reserved counts a call that was admitted and stays open.
func (t *tally) reserved(c call) { t.count(c, c.output, 1) }

// settled counts a call that was admitted and settled.
func (t *tally) settled(c call) { t.count(c, c.used(), 0) }

// settledLater counts the Settle of a call that has been counted as reserved.
func (t *tally) settledLater(c call) {
	var was tally
	was.reserved(c)
	t.settled(c)
	for layer := range t {
		for counter := range t[layer] {
			t[layer][counter] -= was[layer][counter]
		}
	}
}

func (t *tally) count(c call, output, held int64) {
	for layer, scope := range c.scopes() {
		if scope == 0 {
			t[layer][requests]++
			t[layer][tokens] += c.input + output
			t[layer][slots] += held
			t[layer][cost] += c.input*inputPrice + output*outputPrice
		}
	}
}

func (t *tally) add(other *tally) {
	for layer := range t {
		for measure := range t[layer] {
			t[layer][measure] += other[layer][measure]
		}
	}
}
