package oracle

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

func (d *drawer) apiKey() string {
	if d.chance(.05) {
		return pick(d, append(slices.Sorted(maps.Keys(d.secrets)), "no-such-key"))
	}
	return d.keys[d.key].secret
}

// admit draws an Admit. Some are the last one again, and many are from the same caller.
func (d *drawer) admit() *pb.AdmitRequest {
	if d.recent != nil && d.chance(.12) {
		m := proto.CloneOf(d.recent)
		m.MaxWaitSeconds = new(0.0)
		return m
	}
	for {
		m := fill(d, &pb.AdmitRequest{})
		if d.recent != nil && d.chance(.6) {
			m.Model, m.EndUser, m.ClientIp = d.recent.Model, d.recent.EndUser, d.recent.ClientIp
		}
		// The wait was drawn before the caller was final, and a queue on a stopped clock would use all of its minute.
		if m.MaxWaitSeconds == nil && d.mayQueue(m) {
			m.MaxWaitSeconds = new(0.0)
		}
		// A request that will be denied is often drawn again, since a denial leaves nothing to check later.
		if !d.knows(m) || d.mayPass(m) || d.chance(.25) {
			d.recent = m
			return m
		}
	}
}

func (d *drawer) mayPass(m *pb.AdmitRequest) bool {
	a := d.attempt(m, m.Model)
	_, full := d.blockers(a)
	return a.barred == "" && (len(full) == 0 || a.action(full[0]) == fallback && d.firstFit(m, a.fallbacks()) != "")
}

// probe is mostly a dry run, which fills some limit on tokens exactly or asks for one more.
func (d *drawer) probe() *pb.AdmitRequest {
	m := &pb.AdmitRequest{ApiKey: d.keys[d.key].secret, Model: pick(d, slugs), MaxOutputTokens: new(int64(0)), MaxWaitSeconds: new(0.0), DryRun: d.chance(.9)}
	if d.recent != nil {
		m.Model, m.EndUser, m.ClientIp = d.recent.Model, d.recent.EndUser, d.recent.ClientIp
	}
	field, one := &m.InputTokens, usage{input: 1}
	if d.chance(.3) {
		field, one = m.MaxOutputTokens, usage{output: 1}
	}
	a, most := d.attempt(m, m.Model), int64(10_000)
	for _, r := range a.rules {
		of := measures[r.measure].of
		if each := of(a.price.charge(one)) - of(usage{}); r.hard() && each > 0 {
			most = min(most, r.room(d.used(r, d.now).low, false)/each)
		}
	}
	if *field = most + d.Int64N(2); d.chance(.35) {
		// Or it leaves a little room, and asks for a cap that fits there.
		m.InputTokens, m.MaxOutputTokens, m.FitOutput = max(0, m.InputTokens-d.Int64N(400)), nil, true
	}
	return m
}

// mayQueue reports whether any model could make a request wait.
func (d *drawer) mayQueue(m *pb.AdmitRequest) bool {
	return d.knows(m) && slices.ContainsFunc(slugs, func(slug string) bool {
		settings := d.settings(d.pathFor(m, slug))
		return settings.OnExceed == queue || settings.OnBudgetExceeded == queue
	})
}

// batchOfAdmits may ask for long waits, since a batch only says that it would wait.
func (d *drawer) batchOfAdmits() (requests []*pb.AdmitRequest) {
	for range 2 + d.IntN(3) {
		m := proto.CloneOf(d.admit())
		m.MaxWaitSeconds = nil
		requests = append(requests, m)
	}
	return requests
}

// race sends Admits at the same time. None waits, since a waiter holds newcomers back.
func (d *drawer) race() step {
	var requests []proto.Message
	for _, m := range d.batchOfAdmits() {
		m.MaxWaitSeconds = new(0.0)
		requests = append(requests, m)
	}
	return d.calling(requests...)
}

// sending makes a step of an Admit. One that would queue goes in a batch, which says so, or if it
// lacks a slot, beside a Settle that frees one and changes nothing else.
func (d *drawer) sending(m *pb.AdmitRequest) step {
	if !d.knows(m) || d.chance(.3) {
		return d.calling(m)
	}
	a := d.attempt(m, m.Model)
	full, _ := d.blockers(a)
	if len(full) == 0 || a.action(full[0]) != queue {
		return d.calling(m)
	}
	for _, r := range d.requestsOf(full[0].counter) {
		if full[0].measure == concurrent && r.open(d.now) {
			m.MaxWaitSeconds = new(0.1)
			held := r.holds()
			return d.calling(m, &pb.SettleRequest{Reservation: r.name, CostUsd: new(dollars(held.cost)),
				Usage: &pb.Usage{InputTokens: &held.input, OutputTokens: &held.output, CachedInputTokens: held.cached}})
		}
	}
	m.MaxWaitSeconds = nil
	return d.calling(&pb.BatchAdmitRequest{Requests: []*pb.AdmitRequest{m}})
}

// reservation is mostly a recent one that is not settled. The others are late, lost or repeated.
func (d *drawer) reservation() string {
	var unsettled []string
	for _, r := range d.requests {
		if !r.settled() {
			unsettled = append(unsettled, r.name)
		}
	}
	switch {
	case len(unsettled) == 0 || d.chance(.1):
		return pick(d, d.requests).name
	case d.chance(.2):
		return pick(d, unsettled)
	}
	return pick(d, unsettled[max(0, len(unsettled)-4):])
}

// tick moves the clock a little, and often to the very moment at which something changes.
func (d *drawer) tick() int64 {
	edges := []int64{d.retryAt, d.now - d.now%second + second, d.now - d.now%minute + minute}
	if len(d.requests) > 0 {
		r := d.request(d.reservation())
		edges = append(edges, r.expires, r.at+second, r.at+minute)
	}
	if edge := pick(d, edges) - d.Int64N(2); d.chance(.4) && edge > d.now && edge < d.now+6*minute {
		return edge
	}
	return d.now + 1 + d.Int64N(pick(d, []int64{30, 400, 1500, 10 * second, 70 * second}))
}

// leap moves the clock by hours, or to around the end of a period.
func (d *drawer) leap() int64 {
	if d.chance(.25) {
		return d.now + d.Int64N(pick(d, []int64{hour, 8 * hour, 30 * hour}))
	}
	unit := pb.LimitUnit_LIMIT_UNIT_DAY
	if d.chance(.15) {
		unit = pb.LimitUnit_LIMIT_UNIT_MONTH
	} else if d.chance(.2) {
		unit = pb.LimitUnit_LIMIT_UNIT_HOUR
	}
	return max(d.now, calendar{unit: unit, zone: pick(d, d.zonesInUse())}.end(d.now)+pick(d, []int64{-20 * second, -2 * second, -300, -1, 0}))
}
