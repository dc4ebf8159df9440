package metrics

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	// topLevels is how far down a tree groups have series, and maxGroups how many of a workspace's do.
	topLevels = 2
	maxGroups = 200
	// ReadTimeout bounds a scrape's wait for the database.
	ReadTimeout = 2 * time.Second
)

func groupDesc(name, help string, more ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, append([]string{"workspace", "group_id", "group", "level"}, more...), nil)
}

var (
	groupTokens      = groupDesc("weir_group_tokens_total", "Tokens that this replica has settled for a group's subtree.", "direction")
	groupSpend       = groupDesc("weir_group_spend_usd_total", "Dollars that this replica has settled for a group's subtree.")
	groupUtilization = groupDesc("weir_group_utilization_ratio", "The share used of a group's fullest hard limit of a kind. All replicas report the same.", "kind")
)

// Group is a group that has series.
type Group struct {
	*catalog.Group
	workspace string
	level     int
	// fullest has the highest share of each kind of limit.
	fullest map[string]float64
}

// TopGroups returns those of a workspace's groups that have series and that its holder may see. Roots come before
// their children, and the oldest first, so a new child never takes the series of another group.
func TopGroups(seen *catalog.Workspace) (groups []Group) {
	w, parents := seen.Whole(), []string{""}
	for level, taken := 1, 0; level <= topLevels; level++ {
		var next []string
		for g := range w.Groups() {
			if taken == maxGroups {
				return groups
			}
			if !slices.Contains(parents, g.ParentID()) {
				continue
			}
			if next, taken = append(next, g.ID()), taken+1; seen.AnyGroup(g.ID()) != nil {
				groups = append(groups, Group{g, w.Spec.GetName(), level, map[string]float64{}})
			}
		}
		parents = next
	}
	return groups
}

// Note takes in how full one of the group's limits is.
func (g Group) Note(rule *policy.Rule, share float64) {
	kind := "quota"
	switch {
	case rule.Soft:
		return
	case rule.IsBudget():
		kind = "budget"
	case rule.IsRate():
		kind = "rate"
	case rule.IsConcurrency():
		kind = "concurrency"
	}
	g.fullest[kind] = max(g.fullest[kind], share)
}

type settled struct{ input, output, nanos float64 }

// spending sums what the subtree of each group in the top levels has settled. Groups' ids are unique among workspaces.
type spending struct {
	mu      sync.Mutex
	byGroup map[string]*settled
}

func (s *spending) add(entries []*ledger.Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range entries {
		if !e.Written || e.Status != ledger.Settled {
			continue
		}
		rest := strings.TrimPrefix(e.GroupPath, "/")
		for level := 0; level < topLevels && rest != ""; level++ {
			var id string
			id, rest, _ = strings.Cut(rest, "/")
			sum := s.byGroup[id]
			if sum == nil {
				sum = &settled{}
				s.byGroup[strings.Clone(id)] = sum
			}
			sum.input, sum.output, sum.nanos = sum.input+float64(e.Tokens.Input), sum.output+float64(e.Tokens.Output), sum.nanos+float64(e.Cost)
		}
	}
}

func (s *spending) of(id string) settled {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sum := s.byGroup[id]; sum != nil {
		return *sum
	}
	return settled{}
}

// Handler serves the series of some groups to anyone, and the replica's own too if it is told to.
func (m *Metrics) Handler(groups []Group, replica bool) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, g := range groups {
			send := func(desc *prometheus.Desc, kind prometheus.ValueType, value float64, more ...string) {
				out <- prometheus.MustNewConstMetric(desc, kind, value, append([]string{g.workspace, g.ID(), g.ExternalID(), strconv.Itoa(g.level)}, more...)...)
			}
			sum := m.spending.of(g.ID())
			send(groupTokens, prometheus.CounterValue, sum.input, "input")
			send(groupTokens, prometheus.CounterValue, sum.output, "output")
			send(groupSpend, prometheus.CounterValue, sum.nanos/float64(money.Dollar))
			for kind, share := range g.fullest {
				send(groupUtilization, prometheus.GaugeValue, share, kind)
			}
		}
	}))
	all := prometheus.Gatherers{registry}
	if replica {
		all = append(all, m.registry)
	}
	return promhttp.HandlerFor(all, promhttp.HandlerOpts{})
}
