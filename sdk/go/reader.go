package weir

import (
	"encoding/base64"
	"slices"

	"github.com/weir-limits/weir/internal/tier"
)

// UsageReader finds the usage of one call in a reply, whole or streamed. docs/usage.md lists the
// providers, and the rules that it shares with the other SDKs. The zero value is ready to use.
type UsageReader struct {
	counts counts
	// extra sums Anthropic's iterations that its other counts leave out, such as compactions.
	extra   counts
	tier    string
	fast    bool
	tools   *toolTally
	prompts promptList
}

var (
	// wrapperPaths lead from an event to the objects in it that may have a usage. This package calls such an
	// object, or the event itself, a holder.
	wrapperPaths = pathsOf(`response message chunk interaction x_groq choices.0 generations.0.0.message kwargs`)
	// usagePaths lead from a holder to usage objects, the most trusted last.
	usagePaths = pathsOf(`meta_info amazon-bedrock-invocationMetrics usage_metadata usage`)
	// bareCountPaths show that a holder has its counts among its own fields.
	bareCountPaths = pathsOf(`prompt_eval_count eval_count tokens_evaluated generation_token_count input_text_token_count`)
	// tierPaths lead from a holder to the tier, the most trusted last.
	tierPaths = pathsOf(`service_tier service_tier.type usage.service_tier usage_metadata.service_tier
		usage_metadata.traffic_type response_metadata.service_tier response_metadata.usage.service_tier
		provider_metadata.openai.service_tier`)
	speedPaths = pathsOf(`usage.speed response_metadata.usage.speed`)
	// encodedPaths lead to the JSON in a reply or an event of Bedrock's InvokeModel.
	encodedPaths = pathsOf(`body bytes chunk.bytes`)

	idPath, typePath, valuePath   = pathOf("id"), pathOf("type"), pathOf("value")
	metadataPath, timingsPath     = pathOf("metadata"), pathOf("timings")
	totalUsagePath, iterationPath = pathOf("total_usage"), pathOf("iterations")
	usagePath, chunkMarkPath      = pathOf("usage"), pathOf("tool_call_chunks")
)

// finishStep is the type of the part that ends a step in a stream of Vercel's.
const finishStep = "finish-step"

// Observe reads a reply, or the next event of a stream, and reports whether it counted any token.
// It takes JSON as bytes or a string, a value of the vendors' Go packages, or anything that marshals
// to JSON. Never give it text that a model wrote, which could state any usage.
func (r *UsageReader) Observe(reply any) bool {
	event := parseNode(reply)
	if r.readHolder(event) {
		return true
	}
	for _, p := range wrapperPaths {
		if r.readHolder(event.at(p)) {
			return true
		}
	}
	// Bedrock's events have no id. The metadata of a reply that has one is the customer's to write.
	return event.at(idPath) == nil && (r.readHolder(event.at(metadataPath)) || r.readBedrock(event))
}

// readBedrock reads the values of AWS's Go package, which marshals an event as its Value, and a
// model's JSON as base64.
func (r *UsageReader) readBedrock(event *node) bool {
	if value := event.at(valuePath); value != nil {
		if event = value; r.readHolder(event) {
			return true
		}
	}
	for _, p := range encodedPaths {
		if data, err := base64.StdEncoding.DecodeString(event.at(p).text()); err == nil && len(data) > 0 {
			return r.Observe(data)
		}
	}
	return false
}

func (r *UsageReader) readHolder(holder *node) (counted bool) {
	if !holder.is('{') {
		return false
	}
	for _, p := range tierPaths {
		if name := tier.Name(holder.at(p).text()); name != "" {
			r.tier = name
		}
	}
	for _, p := range speedPaths {
		r.fast = r.fast || holder.at(p).text() == tier.Fast
	}
	if r.tools == nil {
		r.tools = newToolTally()
	}
	r.tools.read(holder)
	r.prompts = r.prompts.after(holder)

	// Vercel's total covers every step, so it replaces all that came before.
	if total := readCounts(holder.at(totalUsagePath)); total.anyUsed() {
		// Only the steps say which cache writes are for an hour.
		var steps counts
		for _, step := range holder.at(stepsPath).list() {
			steps.add(new(readCounts(step.at(usagePath))))
		}
		total[countWritten1h] = max(total[countWritten1h], steps[countWritten1h], r.counts[countWritten1h])
		r.counts, r.extra = counts{}, counts{}
		r.counts.add(&total)
		return true
	}
	counted = r.readUsage(holder, holder.at(timingsPath))
	if holder.count(bareCountPaths) > 0 {
		counted = r.readUsage(holder, holder) || counted
	}
	for _, p := range usagePaths {
		counted = r.readUsage(holder, holder.at(p)) || counted
	}
	return counted
}

func (r *UsageReader) readUsage(holder, usage *node) bool {
	if usage == nil {
		return false
	}
	next := readCounts(usage)
	// A gateway that states prompt_tokens has already summed the iterations.
	if next[countPrompt] <= 0 && r.readIterations(usage, &next) {
		return true
	}
	switch {
	case !next.anyUsed():
		return false
	case holder.at(typePath).text() == finishStep:
		r.counts.add(&next)
	case holder.at(chunkMarkPath).is('[') && next[countInput] < r.counts[countInput]:
		// A LangChain chunk holds an increment, unless it states the whole prompt again.
		for kind, count := range next {
			if kind == countInput || kind >= countOutput {
				r.counts[kind] += max(count, 0)
			} else {
				r.counts[kind] = max(r.counts[kind], count)
			}
		}
	default:
		r.counts.restate(next)
	}
	return true
}

// readIterations takes a usage that lists Anthropic's iterations. It is final, so its zeros stand.
func (r *UsageReader) readIterations(usage *node, top *counts) bool {
	var messages, extra counts
	for _, iteration := range usage.at(iterationPath).list() {
		c := readCounts(iteration)
		if slices.Contains([]string{"message", "fallback_message"}, iteration.at(typePath).text()) {
			messages.add(&c)
		} else {
			extra.add(&c)
		}
	}
	if !messages.anyUsed() && !extra.anyUsed() {
		return false
	}
	for kind, count := range top {
		if count == absent {
			count = r.counts[kind]
		}
		r.counts[kind] = max(count, messages[kind])
	}
	r.extra = extra
	return true
}

// Usage returns what was observed, within the bounds that Settle accepts. It returns false if no
// token was counted, since zeros are what a server writes when it does not count. The tier and the
// uses are set even then.
func (r *UsageReader) Usage() (Usage, bool) {
	u := r.prompts.within(boundedSum(r.counts.resolve(), r.extra.resolve()))
	if u.ServiceTier = r.tier; r.fast {
		u.ServiceTier = tier.Fast
	}
	if r.tools != nil {
		u.Uses = r.tools.uses()
	}
	return u, u.InputTokens > 0 || u.OutputTokens > 0
}

// usageOr returns the usage, with the estimate in place of what no reply counted. An input of zero counts as
// missing, since no real prompt is empty.
func (r *UsageReader) usageOr(estimate Usage) Usage {
	u, counted := r.Usage()
	if u.InputTokens == 0 {
		u.InputTokens, u.CachedInputTokens = estimate.InputTokens, estimate.CachedInputTokens
	}
	if !counted {
		u.OutputTokens = estimate.OutputTokens
	}
	return u
}
