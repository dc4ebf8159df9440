package weir

import "encoding/json"

// Usage is what a model call really used. It can be compared with ==.
type Usage struct {
	// InputTokens includes the cache counts and the audio.
	InputTokens int64 `json:"input_tokens"`
	// OutputTokens includes the reasoning and the audio.
	OutputTokens int64 `json:"output_tokens"`
	// CachedInputTokens were read from the provider's cache.
	CachedInputTokens int64 `json:"cached_input_tokens"`
	// CacheWriteTokens were written to the provider's cache.
	CacheWriteTokens int64 `json:"cache_write_tokens"`
	// CacheWrite1hTokens is the part of CacheWriteTokens that is kept for an hour.
	CacheWrite1hTokens int64 `json:"cache_write_1h_tokens,omitzero"`
	AudioInputTokens   int64 `json:"audio_input_tokens,omitzero"`
	AudioOutputTokens  int64 `json:"audio_output_tokens,omitzero"`
	ReasoningTokens    int64 `json:"reasoning_tokens,omitzero"`
	// ServiceTier is the tier that served the call. The default is the request's.
	ServiceTier string `json:"service_tier,omitzero"`
	Uses        Uses   `json:"uses,omitzero"`
	// Prompts has up to 128 prompts that the counts add up, as after a tool loop. Each is priced by its
	// own length. Input that they lack is one more prompt.
	Prompts Prompts `json:"prompts,omitzero"`
}

// Uses counts what a price charges fees for, such as web searches. Unlike a map it can be compared
// with ==. The zero value has no uses, and its JSON is that of a map.
type Uses struct {
	// encoded is a JSON object with its names in order, or empty.
	encoded string
}

// UsesOf copies counts such as {"web_search": 3}. It leaves out those that are zero.
func UsesOf(counts map[string]int64) Uses {
	used := make(map[string]int64, len(counts))
	for name, count := range counts {
		if count != 0 {
			used[name] = count
		}
	}
	if len(used) == 0 {
		return Uses{}
	}
	encoded, _ := json.Marshal(used)
	return Uses{string(encoded)}
}

// Map returns the counts as a new map, or nil if there are none.
func (u Uses) Map() map[string]int64 {
	if u.encoded == "" {
		return nil
	}
	var counts map[string]int64
	_ = json.Unmarshal([]byte(u.encoded), &counts)
	return counts
}

// MarshalJSON implements [json.Marshaler].
func (u Uses) MarshalJSON() ([]byte, error) {
	if u.encoded == "" {
		return []byte("{}"), nil
	}
	return []byte(u.encoded), nil
}

// UnmarshalJSON implements [json.Unmarshaler].
func (u *Uses) UnmarshalJSON(data []byte) error {
	var counts map[string]int64
	if err := json.Unmarshal(data, &counts); err != nil {
		return err
	}
	*u = UsesOf(counts)
	return nil
}
