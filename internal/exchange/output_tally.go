package exchange

import "github.com/go-json-experiment/json/jsontext"

// maxContentDepth is deeper than any real content. What lies below it counts as plain text.
const maxContentDepth = 12

// An outputTally gathers the output of a reply or of stream events, and runs the tokenizer only when it is asked
// for the total.
type outputTally struct {
	text []byte
	// tokens counts all that is not in text.
	tokens int64
}

func (t *outputTally) empty() bool { return len(t.text) == 0 && t.tokens == 0 }

func (t *outputTally) total() int64 { return t.tokens + countTokens(t.text) }

// compact bounds the memory of a long stream.
func (t *outputTally) compact() {
	if len(t.text) > 1<<20 {
		t.tokens, t.text = t.total(), t.text[:0]
	}
}

// addVerbatim adds a string's text, or any other value as it is written.
func (t *outputTally) addVerbatim(value jsontext.Value) {
	if value.Kind() == '"' {
		t.text, _ = jsontext.AppendUnquote(t.text, value)
	} else {
		t.text = append(t.text, value...)
	}
}

// addContent adds a valid JSON value that holds messages, content parts, strings or token ids.
func (t *outputTally) addContent(value jsontext.Value) {
	_ = decode(value, func(d *jsontext.Decoder) error { return t.walk(d, "") })
}

// walk adds the decoder's next value, which stands under the given field name.
func (t *outputTally) walk(d *jsontext.Decoder, name string) error {
	kind := d.PeekKind()
	if (kind != '{' && kind != '[') || d.StackDepth() >= maxContentDepth {
		value, err := d.ReadValue()
		switch {
		case kind == '0' && name == "":
			t.tokens++
		case kind == '"' || kind == '{' || kind == '[':
			t.addVerbatim(value)
		}
		return err
	}
	_, err := d.ReadToken()
	for err == nil && d.PeekKind() != '}' && d.PeekKind() != ']' {
		if kind == '[' {
			err = t.walk(d, name)
		} else {
			err = t.walkMember(d)
		}
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	return err
}

func (t *outputTally) walkMember(d *jsontext.Decoder) error {
	token, err := d.ReadToken()
	if err != nil {
		return err
	}
	switch name := token.String(); name {
	case "type", "id", "signature", "encrypted_content", "cache_control", "finish_reason", "stop_reason", "logprobs", "audio":
		return d.SkipValue()
	case "image_url", "input_audio", "audio_url", "video_url", "file", "file_data", "file_url", "file_id":
		if d.PeekKind() != 'n' {
			t.tokens += mediaTokens
		}
		return d.SkipValue()
	case "role", "source", "input", "arguments":
		value, err := d.ReadValue()
		t.addSpecial(name, value)
		return err
	default:
		return t.walk(d, name)
	}
}

// addSpecial adds a field whose meaning depends on its value. The arguments of a tool call are all
// text, whatever their names.
func (t *outputTally) addSpecial(name string, value jsontext.Value) {
	switch {
	case value.Kind() == 'n':
	case name == "role" && len(value) <= len(`"assistant"`):
	case name == "source" && isMediaSource(value):
		t.tokens += mediaTokens
	default:
		t.addVerbatim(value)
	}
}

// isMediaSource reports whether the source of an Anthropic image or document is other than text.
func isMediaSource(value jsontext.Value) bool {
	source, _ := parseObject(value)
	kind := source.text("type")
	return kind == "base64" || kind == "url" || kind == "file"
}
