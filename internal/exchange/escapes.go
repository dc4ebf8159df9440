package exchange

import (
	"bytes"
	"iter"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// unquoted returns a JSON string without its quotes, and any other value as it is.
func unquoted(value []byte) []byte {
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
