package money

import (
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestDecimalsAreReadExactly(t *testing.T) {
	for text, want := range map[string]int64{"0": 0, "4000": 4000 * Dollar, "0.1": Dollar / 10, ".5": Dollar / 2, "0.000000001": 1, "1.2500000000000": 1_250_000_000, "9000000": Max} {
		if got, err := Parse(text, Max); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", ".", "-1", "+1", "1e3", "1,5", "1.2.3", " 1", "$1", "0.0000000001", "9000000.000000001", "99999999999999999999", "1x1"} {
		if got, err := Parse(text, Max); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func TestCostIsTheExactSumRoundedUpOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(most int64) int64 {
		return []int64{0, most, random.Int64N(most + 1), random.Int64N(min(most, 999) + 1)}[random.IntN(4)]
	}
	for range 5000 {
		price := Price{upTo(MaxPrice), upTo(MaxPrice), upTo(MaxPrice), upTo(MaxPrice)}
		tokens := Tokens{Input: upTo(1<<31 - 1), Output: upTo(1<<31 - 1)}
		tokens.CachedInput = upTo(tokens.Input)
		tokens.CacheWrite = upTo(tokens.Input - tokens.CachedInput)
		want := big.NewInt(999_999)
		for _, part := range [][2]int64{{tokens.Input - tokens.CachedInput - tokens.CacheWrite, price.Input}, {tokens.Output, price.Output}, {tokens.CachedInput, price.CachedInput}, {tokens.CacheWrite, price.CacheWrite}} {
			want.Add(want, new(big.Int).Mul(big.NewInt(part[0]), big.NewInt(part[1])))
		}
		cost := price.Cost(tokens)
		if cost != want.Div(want, big.NewInt(1_000_000)).Int64() {
			t.Fatalf("%+v at %+v costs %d, want %v", tokens, price, cost, want)
		}
		if back, err := Parse(Format(cost), cost); back != cost || err != nil {
			t.Fatalf("%d is written %s and read as %d, %v", cost, Format(cost), back, err)
		}
	}
}
