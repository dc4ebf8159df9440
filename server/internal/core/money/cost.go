package money

import (
	"math/bits"
	"sort"
)

// Tokens counts what a request used. Input and Output are the wholes, and the others are their parts.
type Tokens struct {
	Input, Output int64
	// CachedInput and CacheWrite do not overlap. CacheWrite1h is part of CacheWrite.
	CachedInput, CacheWrite, CacheWrite1h int64
	// AudioInput overlaps the cache counts only as far as it must to fit in Input.
	AudioInput int64
	// AudioOutput and Reasoning do not overlap.
	AudioOutput, Reasoning int64
}

// Total is input plus output.
func (t Tokens) Total() int64 { return t.Input + t.Output }

// Plus adds up two sets of counts.
func (t Tokens) Plus(o Tokens) Tokens {
	return Tokens{
		t.Input + o.Input, t.Output + o.Output, t.CachedInput + o.CachedInput, t.CacheWrite + o.CacheWrite, t.CacheWrite1h + o.CacheWrite1h,
		t.AudioInput + o.AudioInput, t.AudioOutput + o.AudioOutput, t.Reasoning + o.Reasoning,
	}
}

// Flat is the four rates that most prices need, in nano-dollars for a million tokens.
type Flat struct {
	Input, Output, CachedInput, CacheWrite int64
}

// Rates gives each further kind of token the rate of the kind that it is part of.
func (f Flat) Rates() Rates {
	return Rates{Flat: f, CacheWrite1h: f.CacheWrite, AudioInput: f.Input, AudioOutput: f.Output, Reasoning: f.Output}
}

// Rates is all that one request can be charged for. No amount is above MaxPrice.
type Rates struct {
	Flat
	CacheWrite1h, AudioInput, AudioOutput, Reasoning int64
	// Request is in nano-dollars for the request, and Fees for each use. No fee is zero.
	Request int64
	Fees    map[string]int64
}

func (r *Rates) amounts() [9]int64 {
	return [...]int64{r.Input, r.Output, r.CachedInput, r.CacheWrite, r.CacheWrite1h, r.AudioInput, r.AudioOutput, r.Reasoning, r.Request}
}

func (r *Rates) free() bool { return r.amounts() == [9]int64{} && len(r.Fees) == 0 }

// Cost prices each token once, and rounds up once. Counts must be below 2^31, and there may be up to
// MaxFees uses. A cost above Max is only known to be above it.
func (r *Rates) Cost(t Tokens, uses map[string]int64) int64 {
	var sum tokenCost
	sum.addTokens(r, t)
	return sum.withFees(r, uses)
}

// tokenCost is an exact sum of counts times rates, in 128 bits.
type tokenCost struct{ high, low uint64 }

func (c *tokenCost) add(count, rate int64) {
	high, low := bits.Mul64(uint64(count), uint64(rate))
	var carry uint64
	c.low, carry = bits.Add64(c.low, low, 0)
	c.high += high + carry
}

func (c *tokenCost) addTokens(r *Rates, t Tokens) {
	fresh := t.Input - t.CachedInput - t.CacheWrite
	audio := min(t.AudioInput, fresh)
	c.add(fresh-audio, r.Input)
	c.add(audio, r.AudioInput)
	c.add(t.CachedInput, r.CachedInput)
	c.add(t.CacheWrite-t.CacheWrite1h, r.CacheWrite)
	c.add(t.CacheWrite1h, r.CacheWrite1h)
	c.add(t.Output-t.AudioOutput-t.Reasoning, r.Output)
	c.add(t.AudioOutput, r.AudioOutput)
	c.add(t.Reasoning, r.Reasoning)
}

// withFees rounds the sum up to nano-dollars, and adds the fees for the request and its uses.
func (c *tokenCost) withFees(r *Rates, uses map[string]int64) int64 {
	nanos, rest := bits.Div64(c.high, c.low, 1_000_000)
	if nanos += min(rest, 1); len(r.Fees) > 0 {
		nanos += r.feesFor(uses)
	}
	return int64(nanos) + r.Request
}

func (r *Rates) feesFor(uses map[string]int64) (nanos uint64) {
	for name, count := range uses {
		high, low := bits.Mul64(uint64(count), uint64(r.Fees[name]))
		if high > 0 || low > uint64(Max) {
			return uint64(Max) + 1
		}
		nanos += low
	}
	return nanos
}

// Affordable returns the most output tokens, up to most, that a budget covers beside some input.
func (r *Rates) Affordable(input Tokens, most, budget int64) int64 {
	return int64(sort.Search(int(most), func(output int) bool {
		input.Output = int64(output) + 1
		return r.Cost(input, nil) > budget
	}))
}
