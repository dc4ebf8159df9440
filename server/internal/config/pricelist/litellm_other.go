package pricelist

import (
	"math/big"
	"regexp"
	"strings"
)

// webSearch is the name under which the usage readers count searches.
const webSearch = "web_search"

// chargedAs has the kinds of token that Weir does not count apart, with the rate that it charges
// for them and that rate's default.
var chargedAs = map[string][2]rate{
	"input_cost_per_image_token": {input, input}, "input_cost_per_video_token": {input, input},
	"output_cost_per_image_token": {output, output}, "output_cost_per_video_token": {output, output},
	"cache_read_input_audio_token_cost": {cachedInput, input}, "cache_read_input_image_token_cost": {cachedInput, input},
	"explicit_cache_read_input_token_cost": {cachedInput, input}, "cache_creation_input_audio_token_cost": {cacheWrite, input},
}

var (
	aboutMoney = regexp.MustCompile(`cost|pric|multiplier`)
	// restated fields have been read already, or give the same price in Databricks' own unit.
	restated = regexp.MustCompile(`^(tiered_pricing|input_cost_per_request|input_cost_per_token_cache_hit|(in|out)put_dbu_cost_per_token)$`)
)

// readOther reads a field that is not a rate, or notes that it is left out.
func (e liteEntry) readOther(name string, s *sheet) {
	parts := liteField.FindStringSubmatch(name)
	switch as, isKind := chargedAs[parts[1]]; {
	case restated.MatchString(name) || !e.fields.has(name) || name == perImage && e.isPricedByThePiece():
	case name == "search_context_cost_per_query":
		e.readSearch(e.fields.object(name), s)
	case name == "provider_specific_entry":
		e.readMultipliers(e.fields.peek(name), s)
	case name == "off_peak_pricing" || name == "search_free_requests":
		e.note(Omitted, name)
	case isKind:
		row := s.tiers[strings.Replace(parts[4], "batches", batchTier, 1)]
		if row == nil {
			row = s.tiers[""]
		}
		listed, _ := e.fields.nanos(name, perToken)
		e.compare(parts[1], listed, row[0].or(as[0], as[1]))
	default:
		e.leaveOut(e.fields, name)
	}
}

// compare notes a field that is left out, unless Weir charges the same without it.
func (e liteEntry) compare(name string, listed, charged int64) {
	if listed > charged {
		e.note(Cheaper, name)
	} else if listed < charged {
		e.note(Omitted, name)
	}
}

// readSearch takes the fee for a search with a medium context, which is the providers' default.
func (e liteEntry) readSearch(sizes object, s *sheet) {
	fee, _ := sizes.nanos("search_context_size_medium", 1)
	for _, size := range sorted(sizes.members) {
		listed, _ := sizes.nanos(size, 1)
		e.compare(sizes.path+size, listed, fee)
	}
	if fee > 0 {
		s.fees[webSearch] = fee
	}
}

// readMultipliers reads Anthropic's surcharges. Fast mode becomes a tier, and a region cannot.
func (e liteEntry) readMultipliers(o object, s *sheet) {
	for _, name := range sorted(o.members) {
		if e.Provider != "anthropic" && name != fastTier || o.members[name].Kind() != '0' {
			continue
		}
		factor := o.number(name)
		if factor == nil {
			continue
		} else if name != fastTier || factor.Sign() == 0 {
			e.compare(o.path+name, int64(factor.Cmp(big.NewRat(1, 1))), 0)
			continue
		}
		s.tiers[fastTier] = nil
		for _, standard := range s.tiers[""] {
			fast := rates{}
			for which, nanos := range standard {
				fast[which] = times(nanos, factor)
			}
			s.tiers[fastTier] = append(s.tiers[fastTier], fast)
		}
	}
}

// leaveOut notes those of some unknown fields that charge for something.
func (e *Entry) leaveOut(o object, names ...string) {
	for _, name := range names {
		if aboutMoney.MatchString(o.path+name) && name != "range" && o.charges(name) {
			e.note(Cheaper, o.path+name)
		}
	}
}
