// Package textfile reads a file's text, however an editor or a shell has saved it.
package textfile

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Mistake is something wrong at a line of a file.
type Mistake struct {
	// Line counts from 1. It is 0 when no line is to blame.
	Line    int
	Message string
}

func (m *Mistake) Error() string {
	if m.Line == 0 {
		return m.Message
	}
	return fmt.Sprintf("line %d: %s", m.Line, m.Message)
}

// Decode returns UTF-8 with plain line ends, from any of the Unicode encodings. Its error is a
// *Mistake.
func Decode(data []byte) (_ []byte, err error) {
	var from encoding.Encoding
	switch starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }; {
	case starts("\xff\xfe\x00\x00") || starts("\x00\x00\xfe\xff"):
		from = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case starts("\xff\xfe") || starts("\xfe\xff") || starts("\x00"):
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case len(data) > 1 && data[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	if from != nil {
		if data, err = from.NewDecoder().Bytes(data); err != nil {
			return nil, &Mistake{1, "The file is not valid Unicode; save it as UTF-8."}
		}
	}
	data = bytes.TrimRight(bytes.TrimLeft(data, "\ufeff"), "\x1a")
	data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(data) {
		number++
		if !utf8.Valid(line) {
			return nil, &Mistake{number, "This line is not UTF-8; save the file as UTF-8."}
		}
		if bytes.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' && r != '\n' }) {
			return nil, &Mistake{number, "This line holds a control character."}
		}
	}
	return data, nil
}
