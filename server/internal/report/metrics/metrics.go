// Package metrics owns what a replica tells Prometheus. Traffic never adds a series: the replica's own
// exist from the start, and those of groups come from the configuration.
package metrics

import (
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/report/webhook"
)

var (
	callBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}
	waitBuckets = []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60}
)

// Metrics is one replica's.
type Metrics struct {
	// These time the calls of the same names.
	Admit, BatchAdmit, Settle, BatchSettle Timer

	registry *prometheus.Registry
	factory  promauto.Factory
	decisions

	commitTime            prometheus.Histogram
	commitFailures        prometheus.Counter
	settledLag, expiryLag prometheus.Observer
	now                   func() time.Time

	attempts *prometheus.CounterVec
	spending spending
}

// Timer is a histogram of durations.
type Timer struct{ histogram prometheus.Observer }

// Since records the time since start.
func (t Timer) Since(start time.Time) { t.histogram.Observe(time.Since(start).Seconds()) }

// New returns metrics at zero. now is the clock of the ledger's entries.
func New(now func() time.Time) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m := &Metrics{registry: registry, factory: promauto.With(registry), now: now, spending: spending{byGroup: map[string]*settled{}}}
	m.decisions = newDecisions(m.factory)

	calls := m.factory.NewHistogramVec(prometheus.HistogramOpts{Name: "weir_call_duration_seconds", Buckets: callBuckets,
		Help: "Time to decide a call, without its time in a queue or on the network."}, []string{"method"})
	timer := func(method string) Timer { return Timer{calls.WithLabelValues(method)} }
	m.Admit, m.BatchAdmit, m.Settle, m.BatchSettle = timer("Admit"), timer("BatchAdmit"), timer("Settle"), timer("BatchSettle")

	m.commitTime = m.factory.NewHistogram(prometheus.HistogramOpts{Name: "weir_ledger_commit_duration_seconds", Buckets: callBuckets,
		Help: "Time of one group commit to the ledger."})
	m.commitFailures = m.factory.NewCounter(prometheus.CounterOpts{Name: "weir_ledger_commit_failures_total", Help: "Group commits that failed."})
	lag := m.factory.NewHistogramVec(prometheus.HistogramOpts{Name: "weir_ledger_lag_seconds", Buckets: waitBuckets,
		Help: "For each group commit, how long its oldest request had been settled or expired."}, []string{"status"})
	m.settledLag, m.expiryLag = lag.WithLabelValues(string(ledger.Settled)), lag.WithLabelValues(string(ledger.Expired))

	m.attempts = m.factory.NewCounterVec(prometheus.CounterOpts{Name: "weir_webhook_attempts_total", Help: "Attempts to deliver a webhook."}, []string{"type", "outcome"})
	for _, kind := range []weirv1.DeliveryType{weirv1.DeliveryType_DELIVERY_TYPE_API_BILLING_USAGE, weirv1.DeliveryType_DELIVERY_TYPE_LIMIT_ALERT} {
		for _, result := range []webhook.Result{webhook.Delivered, webhook.Retried, webhook.GaveUp} {
			m.attemptsOf(kind, result)
		}
	}
	return m
}

// Watch adds the figures that are read at each scrape.
func (m *Metrics) Watch(admissions *admission.Service, webhooks *webhook.Service) {
	m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "weir_queue_depth", Help: "Admit calls that are waiting in a queue."},
		func() float64 { return float64(admissions.Waiting()) })
	m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "weir_webhook_lag_seconds", Help: "Age of the oldest webhook that is still being tried, on any replica."},
		func() float64 { return webhooks.Lag().Seconds() })
	m.factory.NewCounterFunc(prometheus.CounterOpts{Name: "weir_quota_rebuilds_total", Help: "Quotas and budgets whose usage was summed from the ledger."},
		func() float64 { return float64(admissions.Rebuilds()) })
	m.factory.NewCounterFunc(prometheus.CounterOpts{Name: "weir_internal_faults_total", Help: "Panics, script errors and unreadable values that were contained."},
		func() float64 { return float64(guard.Bugs()) })
	m.factory.NewCounterFunc(prometheus.CounterOpts{Name: "weir_limit_cache_hits_total", Help: "Look-ups that found a key's limits compiled."},
		func() float64 { hits, _ := admissions.RouteLookups(); return float64(hits) })
	m.factory.NewCounterFunc(prometheus.CounterOpts{Name: "weir_limit_cache_misses_total", Help: "Look-ups that had to compile a key's limits."},
		func() float64 { _, misses := admissions.RouteLookups(); return float64(misses) })
}

// WatchCatalog adds the figures of a catalog, which are read at each scrape.
func (m *Metrics) WatchCatalog(directory *catalog.Catalog) {
	m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "weir_unreadable_documents", Help: "Documents that this replica cannot read. Their workspaces are unavailable on it."},
		func() float64 { return float64(directory.Snapshot().Unreadable()) })
	m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "weir_installation_format", Help: "The format of the stored data. It rises when an upgrade is complete."},
		func() float64 { return float64(directory.Snapshot().Format()) })
}

// Committed records one group commit of the ledger.
func (m *Metrics) Committed(entries []*ledger.Entry, took time.Duration, err error) {
	m.commitTime.Observe(took.Seconds())
	if err != nil {
		m.commitFailures.Inc()
		return
	}
	m.spending.add(entries)
	now := m.now().UnixMilli()
	observeLag(m.settledLag, entries, ledger.Settled, now)
	observeLag(m.expiryLag, entries, ledger.Expired, now)
}

func observeLag(lag prometheus.Observer, entries []*ledger.Entry, status ledger.Status, now int64) {
	oldest, found := now, false
	for _, e := range entries {
		if e.Written && e.Status == status {
			oldest, found = min(oldest, e.Ended), true
		}
	}
	if found {
		lag.Observe(float64(now-oldest) / 1000)
	}
}

// Attempted records an attempt at a webhook.
func (m *Metrics) Attempted(kind weirv1.DeliveryType, result webhook.Result) {
	m.attemptsOf(kind, result).Inc()
}

func (m *Metrics) attemptsOf(kind weirv1.DeliveryType, result webhook.Result) prometheus.Counter {
	return m.attempts.WithLabelValues(strings.TrimPrefix(kind.String(), "DELIVERY_TYPE_"), string(result))
}
