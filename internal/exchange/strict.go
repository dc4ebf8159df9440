package exchange

import (
	"fmt"
	"slices"
	"strings"
)

// plainFields are those of OpenAI's and Anthropic's APIs, and the common sampling settings of other
// servers, that need no check. docs/metering.md lists them too.
var plainFields = strings.Fields(`access_programs audio cache_control chat_template_kwargs client_metadata compaction
	container conversation diagnostics dimensions echo enable_thinking encoding_format frequency_penalty function_call functions
	image include instructions logit_bias logprobs mcp_servers min_p moderation output_config output_format parallel_tool_calls
	presence_penalty previous_response_id prompt_cache_key prompt_cache_retention reasoning_effort repetition_penalty
	response_format seed stop stop_sequences store suffix temperature text thinking thread tool_choice top_k top_logprobs
	top_p truncation verbosity`)

// CheckStrictly refuses a field or a kind of tool that Weir does not know. The error is a [*Refusal].
func (c *Request) CheckStrictly() error {
	for _, m := range c.fields {
		// An override that has come this far is harmless.
		if !slices.Contains(knownFields, m.name) && !slices.Contains(plainFields, m.name) && overrideReasons[fold(m.name)] == "" {
			name := fmt.Sprintf("%.64s", m.name)
			return BadRequest(name, name+" is not a field that this gateway accepts.")
		}
	}
	if path := c.tools.unknown; path != "" {
		return BadRequest(path, path+" is not a kind of tool that this gateway accepts.")
	}
	return nil
}
