package money

// Extras is a set of the more expensive kinds of token that a request may use. Reservations store it, so the
// values never change.
type Extras uint8

// The kinds.
const (
	Reasoning Extras = 1 << iota
	CacheWrite
	CacheWrite1h
	AudioInput
	AudioOutput
	// NoTier says that it may be served as if it had asked for no tier.
	NoTier
)

// Dearest returns the highest rates that a request on a tier could be charged, given the extras and the uses that
// it allows.
func (p *Price) Dearest(input int64, tier string, extras Extras, uses map[string]int64) *Rates {
	rates := p.For(input, tier).dearest(extras, uses)
	if extras&NoTier != 0 && tier != "" {
		other := p.For(input, "").dearest(extras, uses)
		rates.Input, rates.CachedInput = max(rates.Input, other.Input), max(rates.CachedInput, other.CachedInput)
		rates.Output, rates.Request = max(rates.Output, other.Output), max(rates.Request, other.Request)
	}
	return rates
}

// dearest returns rates for an estimate. Plain input and output get the highest rate among the extras, and the
// fees for the uses are added to the fee for the request.
func (r *Rates) dearest(extras Extras, uses map[string]int64) *Rates {
	if extras == 0 {
		return r
	}
	dearest := *r
	raise := func(kinds Extras, rate *int64, to int64) {
		if extras&kinds != 0 {
			*rate = max(*rate, to)
		}
	}
	raise(CacheWrite|CacheWrite1h, &dearest.Input, r.CacheWrite)
	raise(CacheWrite1h, &dearest.Input, r.CacheWrite1h)
	raise(AudioInput, &dearest.Input, r.AudioInput)
	raise(Reasoning, &dearest.Output, r.Reasoning)
	raise(AudioOutput, &dearest.Output, r.AudioOutput)
	dearest.Request += int64(r.feesFor(uses))
	return &dearest
}
