package ledger

import (
	"encoding/json"

	"github.com/weir-limits/weir/server/internal/core/money"
)

// NamedTokens is money.Tokens with the names that it has in a row's prompts and in a billing webhook.
type NamedTokens struct {
	Input        int64 `json:"inputTokens"`
	Output       int64 `json:"outputTokens"`
	CachedInput  int64 `json:"cachedInputTokens"`
	CacheWrite   int64 `json:"cacheWriteTokens,omitempty"`
	CacheWrite1h int64 `json:"cacheWrite1hTokens,omitempty"`
	AudioInput   int64 `json:"audioInputTokens,omitempty"`
	AudioOutput  int64 `json:"audioOutputTokens,omitempty"`
	Reasoning    int64 `json:"reasoningTokens,omitempty"`
}

// SetPrompts stores the prompts of a request that had several.
func (d *Detail) SetPrompts(prompts []money.Tokens) {
	if len(prompts) == 0 {
		return
	}
	named := make([]NamedTokens, len(prompts))
	for i, prompt := range prompts {
		named[i] = NamedTokens(prompt)
	}
	text, _ := json.Marshal(named)
	d.Prompts = string(text)
}

// PromptTokens returns what SetPrompts stored.
func (d *Detail) PromptTokens() (prompts []NamedTokens, err error) {
	if d.Prompts != "" {
		err = json.Unmarshal([]byte(d.Prompts), &prompts)
	}
	return prompts, err
}
