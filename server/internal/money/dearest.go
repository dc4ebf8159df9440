package money

// Extras is a set of the dearer kinds of token that a request may use. Reservations hold it, so the
// values never change.
type Extras uint8

// The kinds.
const (
	Reasoning Extras = 1 << iota
	CacheWrite
	CacheWrite1h
	AudioInput
	AudioOutput
)

// Dearest returns rates that price plain input and output as the dearest of some kinds, and that have
// some uses in the fee for the request.
func (r *Rates) Dearest(extras Extras, uses map[string]int64) *Rates {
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
