package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const groupLayer = string(policy.GroupScope)

var layers = []string{groupLayer, string(policy.KeyScope), string(policy.UserScope), string(policy.ModelScope), "end_user", "ip"}

type limitName struct{ layer, counter string }

// decisions counts the answers to Admit and Settle. Its maps do not change after newDecisions.
type decisions struct {
	allowed, degraded, undecided prometheus.Counter
	// limited has the denials by a limit, and refused the others, by code.
	limited   map[limitName]prometheus.Counter
	refused   map[string]prometheus.Counter
	queueWait prometheus.Histogram

	settled, duplicate, unsettled prometheus.Counter
}

func newDecisions(factory promauto.Factory) decisions {
	admits := factory.NewCounterVec(prometheus.CounterOpts{Name: "weir_decisions_total",
		Help: "Answers to Admit. A denial by a limit has its layer and counter."}, []string{"outcome", "layer", "counter"})
	outcome := func(name string) prometheus.Counter { return admits.WithLabelValues(name, "", "") }
	settles := factory.NewCounterVec(prometheus.CounterOpts{Name: "weir_settlements_total", Help: "Answers to Settle."}, []string{"outcome"})
	d := decisions{
		allowed: outcome("allowed"), degraded: outcome("degraded"), undecided: outcome("error"),
		limited: map[limitName]prometheus.Counter{}, refused: map[string]prometheus.Counter{},
		queueWait: factory.NewHistogram(prometheus.HistogramOpts{Name: "weir_queue_wait_seconds", Buckets: waitBuckets,
			Help: "Time in a queue, of the calls that waited."}),
		settled: settles.WithLabelValues("settled"), duplicate: settles.WithLabelValues("duplicate"), unsettled: settles.WithLabelValues("error"),
	}
	for _, code := range []string{
		admission.InvalidKey, admission.UnknownGroup, admission.ProviderUnavailable,
		admission.ModelNotAllowed, admission.ModelNotPriced, admission.EndUserRequired, admission.Disabled,
	} {
		d.refused[code] = outcome(code)
	}
	for _, counter := range counterNames() {
		for _, layer := range layers {
			d.limited[limitName{layer, counter}] = admits.WithLabelValues("denied", layer, counter)
		}
	}
	return d
}

// counterNames asks the policy package what it calls each limit that it accepts, so that a new type
// or unit needs no change here.
func counterNames() (names []string) {
	for kind := range weirv1.LimitType_name {
		for unit := range weirv1.LimitUnit_name {
			spec := &weirv1.Limit{Type: weirv1.LimitType(kind), Unit: weirv1.LimitUnit(unit), Threshold: new(int64(1))}
			if spec.Type == weirv1.LimitType_LIMIT_TYPE_COST {
				spec.Threshold, spec.Usd = nil, "1"
			}
			if limits, err := policy.ParseLimits("", []*weirv1.Limit{spec}); err == nil {
				names = append(names, limits[0].Name)
			}
		}
	}
	return names
}

// Decided counts the answers of one call. All that are allowed share one addition.
func (d *decisions) Decided(answers ...admission.Decision) {
	allowed := 0
	for i := range answers {
		answer := &answers[i]
		if answer.Waited > 0 {
			d.queueWait.Observe(answer.Waited.Seconds())
		}
		switch {
		case answer.Err != nil:
			d.undecided.Inc()
		case answer.MustWait:
			// It is counted when its caller comes back to wait.
		case answer.Denial != nil:
			d.counterOf(answer.Denial).Inc()
		case answer.Degraded:
			d.degraded.Inc()
		default:
			allowed++
		}
	}
	if allowed > 0 {
		d.allowed.Add(float64(allowed))
	}
}

func (d *decisions) counterOf(denial *admission.Denial) prometheus.Counter {
	if denial.Limit == nil {
		if counter := d.refused[denial.Code]; counter != nil {
			return counter
		}
		return d.undecided
	}
	// A group's layer may be a label of its owner's choosing, even one such as "user".
	if counter := d.limited[limitName{denial.Layer, denial.Limit.Name}]; counter != nil && denial.ScopeID != denial.GroupID {
		return counter
	}
	return d.limited[limitName{groupLayer, denial.Limit.Name}]
}

// Settled counts the answers of one call. All that are settled share one addition.
func (d *decisions) Settled(answers ...admission.Settlement) {
	settled := 0
	for _, answer := range answers {
		switch {
		case answer.Err != nil:
			d.unsettled.Inc()
		case answer.Duplicate:
			d.duplicate.Inc()
		default:
			settled++
		}
	}
	if settled > 0 {
		d.settled.Add(float64(settled))
	}
}
