// Package money does exact arithmetic on dollars: decimal strings outside, integer nano-dollars
// inside.
package money

import (
	"errors"
	"math/bits"
	"sort"
	"strconv"
	"strings"
)

const (
	// Dollar is one dollar in nano-dollars.
	Dollar int64 = 1_000_000_000
	// Max is the largest budget, and the most that one request may cost. It is below 2^53, so that
	// a Lua number holds it exactly.
	Max = 9_000_000 * Dollar
	// MaxPrice is the highest price of a million tokens.
	MaxPrice = 1_000_000 * Dollar

	places = 9
)

// Parse reads a plain decimal from 0 to most. Its errors continue a sentence about the field.
func Parse(text string, most int64) (int64, error) {
	if strings.HasPrefix(text, "-") {
		return 0, errors.New("must not be negative")
	}
	whole, fraction, _ := strings.Cut(text, ".")
	if digits := whole + fraction; digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, errors.New(`must be a decimal number of dollars, such as "12.50"`)
	}
	if fraction = strings.TrimRight(fraction, "0"); len(fraction) > places {
		return 0, errors.New("must have at most nine decimal places")
	}
	nanos, err := strconv.ParseInt(whole+fraction+strings.Repeat("0", places-len(fraction)), 10, 64)
	if err != nil || nanos > most {
		return 0, errors.New("must be at most " + Format(most))
	}
	return nanos, nil
}

// Format writes nano-dollars as the shortest exact decimal.
func Format(nanos int64) string {
	if nanos < 0 {
		return "-" + Format(-nanos)
	}
	whole := strconv.FormatInt(nanos/Dollar, 10)
	if nanos%Dollar == 0 {
		return whole
	}
	return whole + "." + strings.TrimRight(strconv.FormatInt(Dollar+nanos%Dollar, 10)[1:], "0")
}

// Price is in nano-dollars for a million tokens.
type Price struct {
	Input, Output, CachedInput, CacheWrite int64
}

// Tokens counts what a request used. Input includes the two cache counts.
type Tokens struct {
	Input, Output, CachedInput, CacheWrite int64
}

// Total is input plus output.
func (t Tokens) Total() int64 { return t.Input + t.Output }

// Cost prices tokens, rounding up once. Counts must be below 2^31 and prices at most MaxPrice.
func (p Price) Cost(t Tokens) int64 {
	high, low := uint64(0), uint64(999_999)
	add := func(count, price int64) {
		h, l := bits.Mul64(uint64(count), uint64(price))
		var carry uint64
		low, carry = bits.Add64(low, l, 0)
		high += h + carry
	}
	add(t.Input-t.CachedInput-t.CacheWrite, p.Input)
	add(t.CachedInput, p.CachedInput)
	add(t.CacheWrite, p.CacheWrite)
	add(t.Output, p.Output)
	nanos, _ := bits.Div64(high, low, 1_000_000)
	return int64(nanos)
}

// Affordable returns the most output tokens, up to most, that a budget covers beside the input.
func (p Price) Affordable(input, most, budget int64) int64 {
	return int64(sort.Search(int(most), func(output int) bool {
		return p.Cost(Tokens{Input: input, Output: int64(output) + 1}) > budget
	}))
}
