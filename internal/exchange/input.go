package exchange

import (
	"bytes"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// The estimate counts everything as text unless it is known not to be. A value is taken for media or for
// opaque data only if it has both the place and the form that the APIs give to those.

const (
	// messageTokens is what a chat template adds around each message, its role included.
	messageTokens = 4
	// maxPartDepth is deeper than any real content. What lies below it counts as plain text.
	maxPartDepth = 10
	// maxParts is more than any real request has, and bounds the work. Those past it count as plain text.
	maxParts = 200_000
	// encryptedPerToken is about how many bytes of base64 hold one token of encrypted text.
	encryptedPerToken = 5
	// maxLabel is the longest id or name of a kind that is not counted.
	maxLabel = 96
)

var (
	// unreadFields are the top-level fields, beside settingFields, that never reach a prompt.
	unreadFields = []string{"client_metadata", "include", "prompt_cache_key"}
	// partFields hold text, further parts, or a list of either.
	partFields = []string{
		"content", "text", "output", "summary", "citations", "thinking", "refusal", "name", "reasoning", "reasoning_content",
		"thinking_blocks", "reasoning_details", "tool_calls", "function", "images", "outputs", "extra_content", "google",
		"provider_specific_fields",
	}
	// labelFields name a part or its kind.
	labelFields = []string{"type", "id", "call_id", "tool_call_id", "tool_use_id", "status", "phase", "detail", "format", "media_type", "cache_control"}
	// opaqueFields hold what a provider signed or encrypted in an earlier reply. Each has the types of the
	// parts in which it does.
	opaqueFields = map[string][]string{
		"signature": {"thinking", "compaction", "reasoning.text"},
		"data":      {"redacted_thinking", "reasoning.encrypted"},
		"encrypted_content": {
			"reasoning", "compaction", "compaction_summary", "context_compaction", "encrypted_content", "web_search_result", "advisor_redacted_result",
		},
		"encrypted_index":   {"web_search_result_location"},
		"encrypted_stdout":  {"encrypted_code_execution_result"},
		"fingerprint":       {"program"},
		"thought_signature": {""},
	}
)

// readInput reads all that a model reads for a request.
func readInput(fields object) *inputTally {
	size := 0
	for _, m := range fields {
		size += len(m.value)
	}
	r := &inputTally{text: make([]byte, 0, min(size, maxHeldText))}
	for _, m := range fields {
		switch kind := m.value.Kind(); {
		case slices.Contains(inputFields, m.name):
			r.addParts(m.value, 0)
		case slices.Contains(settingFields, m.name) || slices.Contains(unreadFields, m.name):
		case m.name == "tools" && kind == '[' && bytes.Contains(m.value, []byte(`"input_image_mask"`)):
			for tool := range items(m.value) {
				r.addTool(tool)
			}
		case kind == '"' || kind == '{' || kind == '[':
			// Tools, schemas, instructions and an upstream's own fields may all reach the prompt.
			r.addJSON(m.value)
		}
	}
	return r
}

// addTool adds a tool's definition. That of image generation may hold an image.
func (r *inputTally) addTool(tool jsontext.Value) {
	if bytes.Contains(tool, []byte(`"input_image_mask"`)) {
		if fields, _ := parsePart(tool); shortText(fields.get("type")) == "image_generation" {
			r.addParts(tool, 0)
			return
		}
	}
	r.addJSON(tool)
}

// addParts adds text, a token id, a message or a part of one, or a list of any of these.
func (r *inputTally) addParts(value jsontext.Value, depth int) {
	switch kind := value.Kind(); {
	case kind == 'n':
	case kind == '0' && len(value) <= len("2147483647"):
		r.tokens++
	case kind == '[' && depth < maxPartDepth:
		for item := range items(value) {
			r.addParts(item, depth+1)
		}
	case kind == '{' && depth < maxPartDepth && r.parts < maxParts:
		r.parts++
		fields, ok := parsePart(value)
		if !ok {
			r.addJSON(value)
		}
		partType := shortText(fields.get("type"))
		// An id by itself refers to a stored item, with or without a type that says so.
		r.unseen = r.unseen || (depth == 1 && fields.get("id") != nil && fields.get("role") == nil && partType == "")
		for _, m := range fields {
			r.addMember(m, partType, depth+1)
		}
	default:
		r.addJSON(value)
	}
}

// addMember adds one field of a message or part.
func (r *inputTally) addMember(m member, partType string, depth int) {
	mediaType, isMedia := mediaFields[m.name]
	isText := m.value.Kind() == '"'
	switch {
	case slices.Contains(partFields, m.name):
		r.addParts(m.value, depth)
	case m.name == "role" && len(m.value) <= len(`"assistant"`):
		r.tokens += messageTokens
	case isText && slices.Contains(opaqueFields[m.name], partType) && isBase64(unquoted(m.value)):
		r.encrypted += int64(len(m.value))
	case m.name == "file_id" && isText:
		r.addLink(unquoted(m.value))
	case isMedia && m.value.Kind() != 'n':
		r.addMedia(m.value, mediaType)
	case m.name == "result" && partType == "image_generation_call" && isText, m.name == "url" && partType == "image" && isText:
		r.addMedia(m.value, "image/")
	case m.name == "source":
		r.addSource(m.value, depth)
	case m.name == "variables" && depth == 1:
		// A stored prompt's variables are parts, under names of the customer's choice.
		variables, ok := parsePart(m.value)
		if !ok {
			r.addJSON(m.value)
		}
		for _, variable := range variables {
			r.addText([]byte(variable.name))
			r.addParts(variable.value, depth+1)
		}
	case m.name == "input" || m.name == "arguments":
		// The arguments of a tool call are all text, whatever their names.
		r.addJSON(m.value)
	default:
		r.addOther(m)
	}
}

// addSource adds the source of an Anthropic image or document.
func (r *inputTally) addSource(value jsontext.Value, depth int) {
	fields, _ := parsePart(value)
	switch shortText(fields.get("type")) {
	case "base64", "url", "file":
		r.addMedia(value, "")
	default:
		r.addParts(value, depth)
	}
}

// addOther adds a field with its name, unless it is empty or a short label.
func (r *inputTally) addOther(m member) {
	isLabel := slices.Contains(labelFields, m.name) && len(m.value) <= maxLabel && (m.value.Kind() != '"' || !bytes.ContainsRune(m.value, ' '))
	if isLabel || (m.value.Kind() == 'n' && len(m.name) <= len("provider_specific_fields")) {
		return
	}
	r.addEscaped(bytes.Trim(m.lead, "\": \t\r\n"))
	r.addJSON(m.value)
}

// parsePart splits an object. It reports false for any other value, and for an object whose kind
// upstreams could read in different ways.
func parsePart(value jsontext.Value) (_ object, ok bool) {
	if value.Kind() != '{' {
		return nil, false
	}
	fields, err := parseObject(value)
	for i, m := range fields {
		for _, name := range [...]string{"type", "media_type"} {
			if strings.EqualFold(m.name, name) && fields.index(name) != i {
				return nil, false
			}
		}
	}
	return fields, err == nil
}

// shortText returns a string that is short enough to be the name of a kind, or "".
func shortText(value jsontext.Value) string {
	if value.Kind() != '"' || len(value) > maxMediaType {
		return ""
	}
	text, _ := jsontext.AppendUnquote(nil, value)
	return string(text)
}
