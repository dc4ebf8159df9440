package weir

import (
	"bytes"
	"cmp"
	"encoding/json"
	"math"
	"reflect"
)

// Usage is what a model call really used.
type Usage struct {
	// InputTokens includes the two cache counts.
	InputTokens  int64 `json:"input_tokens"`
	OutputTokens int64 `json:"output_tokens"`
	// CachedInputTokens were read from the provider's cache.
	CachedInputTokens int64 `json:"cached_input_tokens"`
	// CacheWriteTokens were written to the provider's cache.
	CacheWriteTokens int64 `json:"cache_write_tokens"`
}

// UsageReader finds the usage of one call in an OpenAI reply (chat, completions, embeddings or
// responses) or an Anthropic message, whole or streamed. The zero value is ready to use.
type UsageReader struct {
	counts Usage
	// cacheApart says that counts.InputTokens leaves out the cache counts, as Anthropic's does.
	cacheApart bool
	found      bool
}

// vendorUsage has the usage fields of both vendors.
type vendorUsage struct {
	Prompt        *float64     `json:"prompt_tokens"`
	Completion    *float64     `json:"completion_tokens"`
	Input         *float64     `json:"input_tokens"`
	Output        *float64     `json:"output_tokens"`
	PromptDetails cacheDetails `json:"prompt_tokens_details"`
	InputDetails  cacheDetails `json:"input_tokens_details"`
	CacheRead     *float64     `json:"cache_read_input_tokens"`
	CacheCreation *float64     `json:"cache_creation_input_tokens"`
}

type cacheDetails struct {
	Cached  *float64 `json:"cached_tokens"`
	Written *float64 `json:"cache_write_tokens"`
}

// Observe reads a reply, or the next event of a stream, and reports whether it held usage. It takes
// JSON as bytes or a string, a value of the vendors' Go packages, or anything that marshals to JSON.
func (r *UsageReader) Observe(reply any) bool {
	data := asJSON(reply)
	if !bytes.Contains(data, []byte(`_tokens"`)) {
		return false
	}
	var body struct {
		Usage             *vendorUsage
		Message, Response struct{ Usage *vendorUsage }
	}
	// A field of an unexpected type is skipped, and does not hide the others.
	_ = json.Unmarshal(data, &body)
	for _, u := range [...]*vendorUsage{body.Usage, body.Message.Usage, body.Response.Usage} {
		if u != nil && cmp.Or(u.Prompt, u.Completion, u.Input, u.Output) != nil {
			r.merge(u)
			return true
		}
	}
	return false
}

// merge takes an event's counts. Streams give running totals, and may omit or zero earlier ones.
func (r *UsageReader) merge(u *vendorUsage) {
	r.found = true
	if u.Prompt == nil && cmp.Or(u.CacheRead, u.CacheCreation) != nil {
		r.cacheApart = true
	}
	takeCount(&r.counts.InputTokens, u.Prompt, u.Input)
	takeCount(&r.counts.OutputTokens, u.Completion, u.Output)
	takeCount(&r.counts.CachedInputTokens, u.PromptDetails.Cached, u.InputDetails.Cached, u.CacheRead)
	takeCount(&r.counts.CacheWriteTokens, u.PromptDetails.Written, u.InputDetails.Written, u.CacheCreation)
}

func takeCount(count *int64, candidates ...*float64) {
	for _, value := range candidates {
		if value != nil && *value > 0 {
			*count = int64(min(*value, math.MaxInt32))
			return
		}
	}
}

// Usage returns what was observed, within the bounds that Settle accepts, and false if nothing was.
func (r *UsageReader) Usage() (Usage, bool) {
	u := r.counts
	if r.cacheApart {
		u.InputTokens = min(u.InputTokens+u.CachedInputTokens+u.CacheWriteTokens, math.MaxInt32)
	}
	u.CachedInputTokens = min(u.CachedInputTokens, u.InputTokens)
	u.CacheWriteTokens = min(u.CacheWriteTokens, u.InputTokens-u.CachedInputTokens)
	return u, r.found
}

func asJSON(reply any) []byte {
	switch reply := reply.(type) {
	case []byte:
		return reply
	case json.RawMessage:
		return reply
	case string:
		return []byte(reply)
	case interface{ RawJSON() string }:
		// The vendors' packages return a nil pointer beside an error.
		if value := reflect.ValueOf(reply); value.Kind() == reflect.Pointer && value.IsNil() {
			return nil
		}
		if raw := reply.RawJSON(); raw != "" {
			return []byte(raw)
		}
	}
	data, _ := json.Marshal(reply)
	return data
}
