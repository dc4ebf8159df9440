package pricelist

import (
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limits/weir/server/internal/core/money"
)

// perToken turns LiteLLM's dollars a token into dollars for a million.
const perToken = 1_000_000

var liteRates = map[string]rate{
	"input_cost_per_token": input, "output_cost_per_token": output,
	"cache_read_input_token_cost": cachedInput, "cache_creation_input_token_cost": cacheWrite,
	"cache_creation_input_token_cost_above_1hr": cacheWrite1h, "output_cost_per_reasoning_token": reasoning,
	"input_cost_per_audio_token": audioInput, "output_cost_per_audio_token": audioOutput,
}

// liteField splits a field's name into what it prices, a threshold, its unit and a service tier.
var liteField = regexp.MustCompile(`(?s)^(.*?)(?:_above_([1-9]\d{0,5})(k?)_tokens)?(?:_(batches|flex|priority|balanced|ultrafast))?$`)

const (
	batchTier    = "batch"
	priorityTier = "priority"
	fastTier     = "fast"

	perImage       = "output_cost_per_image"
	perVideoSecond = "input_cost_per_video_per_second"
)

// withoutOutput has the modes of the models that write no tokens.
var withoutOutput = []string{"embedding", "rerank", "moderation"}

func (l *List) readLiteLLM(top object) error {
	for _, name := range sorted(top.members) {
		if name == "sample_spec" || name == "fallback_generalizations" {
			continue
		}
		if err := l.add(name, top, name, readLiteEntry); err != nil {
			return err
		}
	}
	return nil
}

// condition says when some rates apply.
type condition struct {
	tier  string
	above int64
}

// liteEntry is an entry that is being read.
type liteEntry struct {
	*Entry
	fields object
	// stated has the rates that the entry itself gives.
	stated map[condition]rates
}

func readLiteEntry(entry *Entry, fields object) {
	e := liteEntry{entry, fields, map[condition]rates{{}: {}}}
	e.Provider = strings.ToLower(strings.TrimSpace(fields.text("litellm_provider")))
	e.setMaxOutput(fields, "max_output_tokens")
	unread := e.readRates(fields, 0)
	e.readRanges()
	e.completeBase()
	if len(e.stated) > money.MaxVariants+1 {
		e.skip(beyondBounds)
		return
	}
	s := e.sheet()
	for _, name := range unread {
		e.readOther(name, &s)
	}
	e.finish(s)
}

// readRates reads the fields that are rates, and returns the names of the rest. from is the threshold
// of those whose names have none.
func (e liteEntry) readRates(o object, from int64) (unread []string) {
	for _, name := range sorted(o.members) {
		parts := liteField.FindStringSubmatch(name)
		which, known := liteRates[parts[1]]
		if !known {
			unread = append(unread, name)
			continue
		}
		when := condition{strings.Replace(parts[4], "batches", batchTier, 1), from}
		if parts[2] != "" {
			when.above, _ = strconv.ParseInt(parts[2]+strings.Repeat("000", len(parts[3])), 10, 64)
			// xAI's long-context rate starts at the threshold, and everyone else's after it.
			if e.Provider == "xai" {
				when.above = max(when.above-1, 1)
			}
		}
		if nanos, ok := o.nanos(name, perToken); ok {
			if e.stated[when] == nil {
				e.stated[when] = rates{}
			}
			e.stated[when][which] = nanos
		}
	}
	return unread
}

// readRanges reads tiered_pricing, which gives the rates for each range of input tokens.
func (e liteEntry) readRanges() {
	ranges, names := e.fields.items("tiered_pricing")
	starts := map[int64]bool{}
	for _, name := range names {
		item := ranges.object(name)
		if item.has("input_cost_per_token") {
			bounds, _ := item.items("range")
			from, ok := bounds.count("[0]")
			if !ok || starts[from] {
				item.refuse("range", "must start at a number of tokens of its own")
			}
			starts[from] = true
			e.leaveOut(item, e.readRates(item, from)...)
		} else {
			e.leaveOut(item, sorted(item.members)...)
		}
	}
	if len(starts) < 2 {
		return
	}
	// A range that states no cache rate charges its own input rate for the cache, and not the base's discount.
	for from := range starts {
		for _, name := range []rate{cachedInput, cacheWrite} {
			if r := e.stated[condition{above: from}]; r != nil && e.stated[condition{}].has(name) {
				r[name] = r.or(name, input)
			}
		}
	}
}

// completeBase adds the base rates that an entry gives under other names, or that LiteLLM assumes.
func (e liteEntry) completeBase() {
	base := e.stated[condition{}]
	if nanos, ok := e.fields.nanos("input_cost_per_request", 1); ok && nanos > 0 {
		base[request] = nanos
	}
	if nanos, ok := e.fields.nanos("input_cost_per_token_cache_hit", perToken); ok && !base.has(cachedInput) {
		base[cachedInput] = nanos
	}
	if nanos, ok := e.fields.nanos("output_cost_per_image_token", perToken); ok && base[output] == 0 {
		base[output] = nanos
	}
	if base.has(input) && !base.has(output) && slices.Contains(withoutOutput, e.fields.text("mode")) {
		base[output] = 0
	}
	// A model that reads video by the second does not charge for the tokens of its prompt.
	if base[output] > 0 && !base.has(input) && e.fields.charges(perVideoSecond) {
		base[input] = 0
	}
	// The list has the price of a song as that of an image. A chat request makes one.
	if e.isPricedByThePiece() {
		base[request], _ = e.fields.nanos(perImage, 1)
	}
	// Fireworks halves the price of cached input, unless a model has a rate of its own.
	if e.Provider == "fireworks_ai" && base[input] > 0 && !base.has(cachedInput) {
		base[cachedInput] = times(base[input], big.NewRat(1, 2))
	}
}

// isPricedByThePiece reports whether a chat model charges for what it makes, and not for tokens or requests.
func (e liteEntry) isPricedByThePiece() bool {
	base := e.stated[condition{}]
	freeTokens := base.has(input) && base.has(output) && base[input]+base[output] == 0
	return freeTokens && e.fields.text("mode") == "chat" && e.fields.charges(perImage) && !e.fields.has("input_cost_per_request")
}

// sheet works out the rates of every tier at every threshold.
func (e liteEntry) sheet() sheet {
	s := sheet{tiers: map[string][]rates{}, fees: map[string]int64{}}
	for when := range e.stated {
		s.thresholds, s.tiers[when.tier] = append(s.thresholds, when.above), nil
	}
	slices.Sort(s.thresholds)
	s.thresholds = slices.Compact(s.thresholds)
	for tier := range s.tiers {
		var r rates
		for _, above := range s.thresholds {
			// What a tier does not state at a threshold is the standard rate there. A batch keeps its own.
			changes := rates{}
			if tier != batchTier || above == 0 {
				r = r.with(e.stated[condition{"", above}])
			}
			maps.Copy(changes, e.stated[condition{tier, above}])
			if tier == batchTier {
				e.completeBatch(changes, r, above)
			}
			r = r.with(changes)
			s.tiers[tier] = append(s.tiers[tier], r)
		}
	}
	// OpenAI takes "fast" as another name for the priority tier.
	if row, ok := s.tiers[priorityTier]; ok && (e.Provider == "openai" || e.Provider == "azure") {
		s.tiers[fastTier] = row
	}
	return s
}

// completeBatch prices a batch's input at the batch rate, whether it is cached, audio or plain,
// unless the entry has a batch rate for that kind. Output without one is half price.
func (e liteEntry) completeBatch(changes, before rates, above int64) {
	if above == 0 && changes.has(input) && !changes.has(output) {
		changes[output] = times(before[output], big.NewRat(1, 2))
	}
	for _, name := range []rate{cachedInput, cacheWrite, audioInput} {
		if changes.has(input) && before.has(name) && !e.stated[condition{tier: batchTier}].has(name) {
			changes[name] = changes.or(name, input)
		}
	}
}
