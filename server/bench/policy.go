package main

import weirv1 "github.com/weir-limits/weir/gen/weir/v1"

// policy says which limits the layers have.
type policy int

const (
	// plain is rpm and tpm on each layer.
	plain policy = iota
	// usual adds a monthly budget on the org, and concurrency on each key.
	usual
	// full is rpm, tpm, concurrency and a monthly budget on each layer.
	full
	// buckets is full, with token buckets for rpm and tpm.
	buckets
	// denying is full, but a tenth of the keys may make only one request a minute.
	denying
)

// bucketRefill is a minute's refill. Each bucket holds 101 times as much, so that a run draws the
// upper layers' buckets down and empties none.
var bucketRefill = [...]int64{requests: 100_000, tokens: 50_000_000}

func (p policy) has(layer, measure int) bool {
	switch measure {
	case slots:
		return p >= full || p == usual && layer == keyLayer
	case cost:
		return p >= full || p == usual && layer == orgLayer
	}
	return true
}

// denies reports whether a key is one of those with one request a minute. Every team has one.
func (p policy) denies(key int) bool { return p == denying && key/teams%10 == 9 }

func (p policy) limits(layer int) (limits []*weirv1.Limit) {
	const minute = weirv1.LimitUnit_LIMIT_UNIT_MINUTE
	for measure, limit := range [...]*weirv1.Limit{
		requests: {Type: weirv1.LimitType_LIMIT_TYPE_REQUEST, Unit: minute, Threshold: new(int64(rpm))},
		tokens:   {Type: weirv1.LimitType_LIMIT_TYPE_TOKEN, Unit: minute, Threshold: new(int64(tpm))},
		slots:    {Type: weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST, Threshold: new(int64(1e9))},
		cost:     {Type: weirv1.LimitType_LIMIT_TYPE_COST, Unit: weirv1.LimitUnit_LIMIT_UNIT_MONTH, Usd: "1000000"},
	} {
		if p == buckets && limit.Unit == minute {
			limit.Algorithm, limit.Threshold, limit.BurstPercent = weirv1.Algorithm_ALGORITHM_TOKEN_BUCKET, new(bucketRefill[measure]), 10_000
		}
		if p.has(layer, measure) {
			limits = append(limits, limit)
		}
	}
	return limits
}

func (p policy) ofKey(key int) *weirv1.Policy {
	limits := p.limits(keyLayer)
	if p.denies(key) {
		limits[requests].Threshold = new(int64(1))
	}
	return &weirv1.Policy{Limits: limits}
}
