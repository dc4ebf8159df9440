package exchange

import (
	"encoding/base64"
	"iter"
	"unicode/utf8"
)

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
