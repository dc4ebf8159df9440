package exchange

import (
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// signs are hints, found anywhere in a request, that it may cost more than its text does. A false one, such as a
// field's name inside a tool's arguments, only makes Weir reserve more.
type signs struct {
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

func scanSigns(fields object) (s signs) {
	for _, field := range fields {
		if isOff(field.value) {
			continue
		}
		switch field.name {
		case "previous_response_id", "conversation", "extra_body", "cached_content", "chat_template", "mcp_servers":
			s.unseenInput = true
		case "audio":
			s.audioOutput = true
		case "modalities":
			for modality := range items(field.value) {
				s.audioOutput = s.audioOutput || shortText(modality) == "audio"
			}
		case "reasoning_effort", "reasoning", "thinking", "enable_thinking", "thinking_budget":
			s.reasons = s.reasons || !switchesReasoningOff(fields, field.name)
		case "prompt":
			s.unseenInput = s.unseenInput || field.value.Kind() == '{'
		case "cache_control":
			s.cacheWrite = true
		}
		if kind := field.value.Kind(); kind == '{' || kind == '[' {
			_ = decode(field.value, func(d *jsontext.Decoder) error { return s.scan(d, field.name) })
		}
	}
	return s
}

func switchesReasoningOff(fields object, name string) bool {
	options := fields.child(name)
	return fields.text(name) == "none" || options.text("effort") == "none" || options.text("type") == "disabled" ||
		options.get("enabled").Kind() == 'f' || isZero(fields.get(name))
}

// scan reads all of one top-level field.
func (s *signs) scan(d *jsontext.Decoder, field string) error {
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
			s.note(field, name, text)
		}
	}
}

// note takes a member's name, with its value if that is a type or a time to live.
func (s *signs) note(field, name, text string) {
	conversation := slices.Contains(inputFields, field)
	switch name {
	case "cache_control", "cachePoint":
		s.cacheWrite = true
	case "ttl":
		s.cacheWrite1h = s.cacheWrite1h || (text != "" && text != "5m" && text != "30m")
	case "input_audio", "audio_url", "audio":
		s.audioInput = s.audioInput || conversation
		s.unseenInput = s.unseenInput || conversation
	case "tools", "tool":
		s.listsTools = s.listsTools || conversation
	case "type":
		s.compacts = s.compacts || (field == "context_management" && strings.HasPrefix(text, "compact"))
		if (conversation && slices.Contains([]string{"file", "input_file", "video_url", "item_reference", "compaction"}, text)) || text == "mcp" {
			s.unseenInput = true
		}
	}
}
