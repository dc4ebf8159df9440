package pricelist

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

var devRates = map[string]rate{
	"input": input, "output": output, "cache_read": cachedInput, "cache_write": cacheWrite,
	"reasoning": reasoning, "input_audio": audioInput, "output_audio": audioOutput,
}

// readModelsDev names each entry "provider/id", since many providers list the same id.
func (l *List) readModelsDev(top object) error {
	for _, provider := range sorted(top.members) {
		models := top.peek(provider).peek("models")
		if models.members == nil {
			return malformed("The provider %s is malformed: it must have an object of models.", quote(provider))
		}
		for _, id := range sorted(models.members) {
			err := l.add(provider+"/"+id, models, id, func(e *Entry, fields object) {
				e.Provider = provider
				e.readDevEntry(fields)
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (e *Entry) readDevEntry(fields object) {
	e.setMaxOutput(fields.object("limit"), "output")
	cost := fields.object("cost")
	base := e.readDevRates(cost, "tiers", "context_over_200k")
	long := e.readContextTiers(cost)
	base = base.with(long[0])
	long[0] = nil

	s := sheet{thresholds: slices.Sorted(maps.Keys(long)), tiers: map[string][]rates{}}
	for _, above := range s.thresholds {
		s.tiers[""] = append(s.tiers[""], base.with(long[above]))
	}
	// In older lists "experimental" is true or false.
	modes := fields.peek("experimental").object("modes")
	if len(modes.members)*len(s.thresholds) > money.MaxVariants {
		e.skip(beyondBounds)
		return
	}
	for _, name := range sorted(modes.members) {
		e.readMode(name, modes.object(name), s)
	}
	e.finish(s)
}

// readDevRates reads an object of rates, which may have some other fields too.
func (e *Entry) readDevRates(cost object, others ...string) rates {
	r := rates{}
	for _, name := range sorted(cost.members) {
		if which, known := devRates[name]; known {
			if nanos, ok := cost.nanos(name, 1); ok {
				r[which] = nanos
			}
		} else if !slices.Contains(others, name) {
			e.leaveOut(cost, name)
		}
	}
	return r
}

// readContextTiers returns the long-context rates by threshold. context_over_200k counts only
// without tiers: beside them it repeats one, whatever that one's real threshold is.
func (e *Entry) readContextTiers(cost object) map[int64]rates {
	long := map[int64]rates{}
	tiers, names := cost.items("tiers")
	if len(names) == 0 && cost.has("context_over_200k") {
		long[200_000] = e.readDevRates(cost.object("context_over_200k"))
	}
	for _, name := range names {
		item := tiers.object(name)
		when := item.object("tier")
		if cmp.Or(when.text("type"), "context") != "context" {
			e.leaveOut(tiers, name)
			continue
		}
		size, ok := when.count("size")
		if !ok || long[size] != nil {
			when.refuse("size", "must be a number of tokens that no other tier has")
		}
		long[size] = e.readDevRates(item, "tier")
	}
	return long
}

// readMode makes a service tier of a mode, under its own name and under the one that a request
// gives it. The list does not say what a long request costs in a mode, so it gets the higher of each
// pair of rates.
func (e *Entry) readMode(name string, mode object, s sheet) {
	if !mode.has("cost") {
		return
	}
	own := s.tiers[""][0].with(e.readDevRates(mode.object("cost")))
	row := []rates{own}
	for _, long := range s.tiers[""][1:] {
		higher := maps.Clone(own)
		for which, nanos := range long {
			higher[which] = max(higher[which], nanos)
		}
		row = append(row, higher)
	}
	for _, tier := range []string{name, cmp.Or(mode.object("provider").object("body").text("service_tier"), name)} {
		if tier == "" || policy.CheckPriceName("", tier) != nil {
			mode.refuse("cost", "must be for a tier with a name of 1 to 64 characters")
			return
		}
		s.tiers[strings.ToLower(tier)] = row
	}
}
