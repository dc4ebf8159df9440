package exchange

import (
	"bytes"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	// mediaTokens stands for an image, a sound or a file that is not text, whatever its size. It is what
	// OpenAI charges for a square image in high detail.
	mediaTokens = 765
	// maxLink is the longest URL or file id that counts as media alone. A longer one is text as well.
	maxLink = 2 << 10
	// maxMediaType is longer than any real media type with its parameters.
	maxMediaType = 256
)

// mediaFields hold an image, a sound or a file: as a link or as base64, by itself or in an object. Each
// has the media type to assume if the request gives none.
var mediaFields = map[string]string{
	"image_url": "image/", "input_image_mask": "image/", "input_audio": "audio/", "audio_url": "audio/", "audio": "audio/",
	"video_url": "video/", "file": "", "file_data": "", "file_url": "",
}

// payloadFields hold the link or the base64 in an object that describes media.
var payloadFields = []string{"url", "data", "image_url", "file_data"}

// addMedia adds the value of one of mediaFields, or the source of an Anthropic image or document.
func (r *inputTally) addMedia(value jsontext.Value, mediaType string) {
	if value.Kind() == '"' {
		r.addPayload(unquoted(value), mediaType)
		return
	}
	fields, ok := parsePart(value)
	if !ok {
		r.addJSON(value)
		return
	}
	if declared := shortText(fields.get("media_type")); declared != "" {
		mediaType = declared
	}
	for _, m := range fields {
		switch isText := m.value.Kind() == '"'; {
		case isText && slices.Contains(payloadFields, m.name):
			r.addPayload(unquoted(m.value), mediaType)
		case isText && (m.name == "file_id" || m.name == "id"):
			r.addLink(unquoted(m.value))
		default:
			r.addOther(m)
		}
	}
}

// addPayload adds the inside of a JSON string that should be a link, a data URL or base64. What is none
// of these is text.
func (r *inputTally) addPayload(raw []byte, mediaType string) {
	head, data, found := bytes.Cut(raw, []byte(","))
	isData := found && len(head) <= maxMediaType && bytes.HasPrefix(head, []byte("data:"))
	if isData {
		var declared []byte
		for run := range unescaped(head[len("data:"):]) {
			declared = append(declared, run...)
		}
		raw, mediaType = data, string(declared)
	}
	switch {
	case (!isData || strings.HasSuffix(mediaType, ";base64")) && isBase64(raw):
		r.addFile(raw, strings.ToLower(mediaType))
	case isData:
		r.addEscaped(raw)
	default:
		r.addLink(raw)
	}
}

// addLink adds the inside of a JSON string that should be the URL or the id of some media.
func (r *inputTally) addLink(raw []byte) {
	if r.tokens, r.unseen = r.tokens+mediaTokens, true; len(raw) > maxLink {
		r.addEscaped(raw)
	}
}

// addFile adds a file in base64. A model reads a text file as text, however it is encoded.
func (r *inputTally) addFile(raw []byte, mediaType string) {
	family, _, _ := strings.Cut(mediaType, "/")
	// An upstream decodes these as what they claim to be, or refuses them. An SVG is text.
	if (family == "image" && !strings.Contains(mediaType, "svg")) || family == "audio" || family == "video" {
		r.tokens += mediaTokens
		return
	}
	first, binary := true, false
	for chunk := range decoded(raw) {
		if first && family != "text" && bytes.HasPrefix(chunk, []byte("%PDF-")) {
			binary = true
			break
		}
		if first = false; family == "text" || looksLikeText(chunk) {
			r.addText(chunk)
		} else {
			binary = true
		}
	}
	if binary {
		r.tokens, r.unseen = r.tokens+mediaTokens, true
	}
}
