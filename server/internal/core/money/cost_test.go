package money

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"testing"
)

type drawer struct{ *rand.Rand }

func (d drawer) upTo(most int64) int64 {
	return []int64{0, most, d.Int64N(most + 1), d.Int64N(min(most, 999) + 1)}[d.IntN(4)]
}

func (d drawer) rates() Rates {
	rate := func() int64 { return d.upTo(MaxPrice) }
	return Rates{Flat{rate(), rate(), rate(), rate()}, rate(), rate(), rate(), rate(), rate(), map[string]int64{}}
}

func TestCostIsTheExactSumRoundedUpOnce(t *testing.T) {
	const most = 1<<31 - 1
	d, exact, tooDear := drawer{rand.New(rand.NewPCG(1, 2))}, 0, 0
	for range 20_000 {
		r, uses, want := d.rates(), map[string]int64{"unpriced": d.upTo(most)}, big.NewInt(999_999)
		// Each token is drawn as one kind, and the wholes are added up from the kinds.
		draw := func(whole *int64, rate int64) int64 {
			count := d.upTo(most - *whole)
			*whole += count
			want.Add(want, new(big.Int).Mul(big.NewInt(count), big.NewInt(rate)))
			return count
		}
		var u Tokens
		u.CachedInput, u.CacheWrite1h, u.AudioInput = draw(&u.Input, r.CachedInput), draw(&u.Input, r.CacheWrite1h), draw(&u.Input, r.AudioInput)
		u.CacheWrite = u.CacheWrite1h + draw(&u.Input, r.CacheWrite)
		if text := draw(&u.Input, r.Input); text == 0 {
			u.AudioInput += d.upTo(u.CachedInput + u.CacheWrite)
		}
		u.AudioOutput, u.Reasoning = draw(&u.Output, r.AudioOutput), draw(&u.Output, r.Reasoning)
		draw(&u.Output, r.Output)
		want.Div(want, big.NewInt(1_000_000)).Add(want, big.NewInt(r.Request))
		for i := range d.upTo(MaxFees - 1) {
			name := fmt.Sprint(i)
			r.Fees[name], uses[name] = d.upTo(MaxPrice), d.upTo(most)
			want.Add(want, new(big.Int).Mul(big.NewInt(uses[name]), big.NewInt(r.Fees[name])))
		}
		switch cost := r.Cost(u, uses); {
		case cost > Max && want.Cmp(big.NewInt(Max)) > 0:
			tooDear++
		case want.Cmp(big.NewInt(cost)) != 0:
			t.Fatalf("%+v and %v at %+v cost %d, want %v", u, uses, r, cost, want)
		default:
			if back, err := Parse(Format(cost), Max); back != cost || err != nil {
				t.Fatalf("%d is written %s and read as %d, %v", cost, Format(cost), back, err)
			}
			exact++
		}
	}
	if exact < 200 || tooDear < 200 {
		t.Errorf("%d costs were within bounds and %d above, which is too few of one", exact, tooDear)
	}
}

func TestAffordableIsTheMostThatFits(t *testing.T) {
	d := drawer{rand.New(rand.NewPCG(3, 4))}
	for range 2000 {
		r, u, most, budget := d.rates(), Tokens{Input: d.upTo(5000)}, d.upTo(100_000), d.upTo(Max)
		u.CachedInput = d.upTo(u.Input)
		u.Output = r.Affordable(u, most, budget)
		if u.Output > most || u.Output > 0 && r.Cost(u, nil) > budget || u.Output < most && r.Cost(u.Plus(Tokens{Output: 1}), nil) <= budget {
			t.Fatalf("%d buys %+v at %+v, with at most %d", budget, u, r, most)
		}
	}
}

func TestADigestTellsPricesApartAndNeverChanges(t *testing.T) {
	base := Rates{Flat{1, 2, 3, 4}, 5, 6, 7, 8, 9, map[string]int64{"a": 1, "b": 2}}
	long, fast := Variant{200_000, "", Rates{Request: 1}}, Variant{AnyInput, "priority", Rates{Request: 2}}
	for _, price := range []*Price{NewPrice(base, long, fast), NewPrice(base, fast, long)} {
		if got := fmt.Sprintf("%x", price.Digest()); got != "90e51dcb88095c9307cc1e92911c3011" {
			t.Errorf("the digest is %s, so open reservations would lose their price", got)
		}
	}
	seen := map[Digest]int{}
	for i, price := range []*Price{
		NewPrice(base), NewPrice(base, long), NewPrice(base, fast), NewPrice(base, long, fast), NewPrice(base.Rates()),
		NewPrice(base, Variant{200_001, "", long.Rates}), NewPrice(base, Variant{AnyInput, "flex", fast.Rates}), NewPrice(base, Variant{200_000, "", fast.Rates}),
		NewPrice(Rates{Fees: map[string]int64{"a": 1}}), NewPrice(Rates{Fees: map[string]int64{"a": 2}}), NewPrice(Rates{Fees: map[string]int64{"b": 1}}),
	} {
		if earlier, repeated := seen[price.Digest()]; repeated {
			t.Errorf("prices %d and %d have one digest", earlier, i)
		}
		seen[price.Digest()] = i
	}
}
