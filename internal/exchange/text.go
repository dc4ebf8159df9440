package exchange

import (
	"bytes"
	"encoding/base64"
	"iter"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// maxHeldText is how much text is gathered before it is counted, so that a large body is never copied.
const maxHeldText = 1 << 20

// A reading adds up what a model reads.
type reading struct {
	text []byte
	// tokens counts all that is not in text.
	tokens int64
	// parts counts the messages and parts that have been taken apart.
	parts int
	// unseen says that some of the input may be of any size, and encrypted is how many bytes of it only
	// the upstream can read.
	unseen    bool
	encrypted int64
}

func (r *reading) total() int64 { return r.tokens + countTokens(r.text) }

func (r *reading) addText(text []byte) {
	for len(r.text)+len(text) > maxHeldText {
		room := maxHeldText - len(r.text)
		r.text, text = append(r.text, text[:room]...), text[room:]
		r.tokens, r.text = r.total(), r.text[:0]
	}
	r.text = append(r.text, text...)
}

// addJSON adds a string's text, or any other value as it is written but for its escapes.
func (r *reading) addJSON(value []byte) { r.addEscaped(inner(value)) }

func (r *reading) addEscaped(raw []byte) {
	for run := range unescaped(raw) {
		r.addText(run)
	}
}

// inner returns a JSON string without its quotes, and any other value as it is.
func inner(value []byte) []byte {
	if len(value) >= 2 && value[0] == '"' {
		return value[1 : len(value)-1]
	}
	return value
}

// unescaped yields the text of some JSON in runs, each of which is valid until the next.
func unescaped(raw []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var room [utf8.UTFMax]byte
		for len(raw) > 0 {
			size := bytes.IndexByte(raw, '\\')
			if size < 0 {
				size = len(raw)
			}
			run := raw[:size]
			if size == 0 {
				var char rune
				char, size = firstEscape(raw)
				run = utf8.AppendRune(room[:0], char)
			}
			if raw = raw[size:]; !yield(run) {
				return
			}
		}
	}
}

// firstEscape reads the escape with which raw starts.
func firstEscape(raw []byte) (char rune, size int) {
	code := func(at int) rune {
		if len(raw) < at+6 || raw[at] != '\\' || raw[at+1] != 'u' {
			return -1
		}
		number, _ := strconv.ParseUint(string(raw[at+2:at+6]), 16, 16)
		return rune(number)
	}
	if char = code(0); utf16.IsSurrogate(char) {
		if pair := utf16.DecodeRune(char, code(6)); pair != utf8.RuneError {
			return pair, 12
		}
	}
	switch {
	case char >= 0:
		return char, 6
	case len(raw) < 2:
		return '\\', 1
	}
	if i := bytes.IndexByte([]byte("bfnrt"), raw[1]); i >= 0 {
		return rune("\b\f\n\r\t"[i]), 2
	}
	return rune(raw[1]), 2
}

// base64Digit gives the standard digit for each byte of either base64 alphabet, and 0 for any other.
var base64Digit = func() (digits [256]byte) {
	for _, digit := range []byte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=") {
		digits[digit] = digit
	}
	digits['-'], digits['_'] = '+', '/'
	return digits
}()

// isBase64 reports whether the inside of a JSON string is base64, whole or wrapped in long lines.
func isBase64(raw []byte) bool {
	const shortestLine = 60
	line, ended := 0, false
	for run := range unescaped(raw) {
		for _, b := range run {
			switch {
			case b == '\n' || b == '\r':
				line, ended = 0, ended || (line > 0 && line < shortestLine)
			case base64Digit[b] == 0 || ended:
				return false
			default:
				line++
			}
		}
	}
	return true
}

// decoded yields what the inside of a JSON string of base64 stands for, in chunks, each of which is valid
// until the next.
func decoded(raw []byte) iter.Seq[[]byte] {
	const chunkDigits = 4 << 10
	return func(yield func([]byte) bool) {
		size := min(chunkDigits, len(raw))
		digits, chunk := make([]byte, 0, size), make([]byte, size)
		flush := func() bool {
			n, _ := base64.RawStdEncoding.Decode(chunk, digits)
			digits = digits[:0]
			return yield(chunk[:n])
		}
		for run := range unescaped(raw) {
			for _, b := range run {
				if digit := base64Digit[b]; digit != 0 && digit != '=' {
					digits = append(digits, digit)
				}
				if len(digits) == chunkDigits && !flush() {
					return
				}
			}
		}
		flush()
	}
}

// looksLikeText reports whether most of some bytes are printable UTF-8. Of random bytes, under half are.
func looksLikeText(data []byte) bool {
	printable := 0
	for rest := data; len(rest) > 0; {
		char, size := utf8.DecodeRune(rest)
		if char != utf8.RuneError && (char >= ' ' || char == '\n' || char == '\r' || char == '\t') {
			printable += size
		}
		rest = rest[size:]
	}
	return printable*4 >= len(data)*3
}
