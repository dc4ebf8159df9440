package exchange

import (
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// marks are the signs, anywhere in a request, that it may cost more than its text. A false sign,
// such as a name in a tool's arguments, only makes Weir more careful.
type marks struct {
	cacheWrite, cacheWrite1h bool
	audioInput, audioOutput  bool
	// compacts says that the upstream may first write a summary of the conversation.
	compacts bool
	// reasons says that the request asks the model to reason.
	reasons bool
	// unseenInput says that the model reads something whose size Weir cannot tell.
	unseenInput bool
	// listsTools says that the conversation itself may define tools.
	listsTools bool
}

func scanMarks(fields object) (m marks) {
	for _, field := range fields {
		if isOff(field.value) {
			continue
		}
		switch field.name {
		case "previous_response_id", "conversation", "extra_body", "cached_content", "chat_template", "mcp_servers":
			m.unseenInput = true
		case "audio":
			m.audioOutput = true
		case "modalities":
			for modality := range items(field.value) {
				m.audioOutput = m.audioOutput || shortText(modality) == "audio"
			}
		case "reasoning_effort", "reasoning", "thinking", "enable_thinking", "thinking_budget":
			m.reasons = m.reasons || !switchesReasoningOff(fields, field.name)
		case "prompt":
			m.unseenInput = m.unseenInput || field.value.Kind() == '{'
		case "cache_control":
			m.cacheWrite = true
		}
		if kind := field.value.Kind(); kind == '{' || kind == '[' {
			_ = decode(field.value, func(d *jsontext.Decoder) error { return m.scan(d, field.name) })
		}
	}
	return m
}

func switchesReasoningOff(fields object, name string) bool {
	options := fields.child(name)
	return fields.text(name) == "none" || options.text("effort") == "none" || options.text("type") == "disabled" ||
		options.get("enabled").Kind() == 'f' || isZero(fields.get(name))
}

// scan reads all of one top-level field.
func (m *marks) scan(d *jsontext.Decoder, field string) error {
	for {
		within, length := d.StackIndex(d.StackDepth())
		isName := within == '{' && length%2 == 0 && d.PeekKind() == '"'
		token, err := d.ReadToken()
		if err != nil || d.StackDepth() == 0 {
			return err
		}
		if !isName {
			continue
		}
		name, text := token.String(), ""
		if (name == "type" || name == "ttl") && d.PeekKind() == '"' {
			if token, err = d.ReadToken(); err != nil {
				return err
			}
			text = token.String()
		}
		if d.PeekKind() != 'n' {
			m.note(field, name, text)
		}
	}
}

// note takes a member's name, with its value if that is a type or a time to live.
func (m *marks) note(field, name, text string) {
	conversation := slices.Contains(inputFields, field)
	switch name {
	case "cache_control", "cachePoint":
		m.cacheWrite = true
	case "ttl":
		m.cacheWrite1h = m.cacheWrite1h || (text != "" && text != "5m" && text != "30m")
	case "input_audio", "audio_url", "audio":
		m.audioInput = m.audioInput || conversation
		m.unseenInput = m.unseenInput || conversation
	case "tools", "tool":
		m.listsTools = m.listsTools || conversation
	case "type":
		m.compacts = m.compacts || (field == "context_management" && strings.HasPrefix(text, "compact"))
		if (conversation && slices.Contains([]string{"file", "input_file", "video_url", "item_reference", "compaction"}, text)) || text == "mcp" {
			m.unseenInput = true
		}
	}
}
