// Package safecsv writes tables whose cells hold text that users chose. Such
// text stays text: a spreadsheet does not run it as a formula, and a terminal
// does not obey it as a command.
package safecsv

import (
	"encoding/csv"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Writer writes CSV. It is encoding/csv's writer with [Cell] applied to every field.
type Writer struct {
	csv *csv.Writer
}

// NewWriter returns a Writer that buffers its rows until [Writer.Flush].
func NewWriter(w io.Writer) *Writer {
	return &Writer{csv: csv.NewWriter(w)}
}

// Write adds one row. It does not change row.
func (w *Writer) Write(row []string) error {
	cells := make([]string, len(row))
	for i, text := range row {
		cells[i] = Cell(text)
	}
	return w.csv.Write(cells)
}

// Flush writes what is buffered, and reports the first error of any write.
func (w *Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}

var (
	number = regexp.MustCompile(`^-?[0-9]+(\.[0-9]+)?$`)

	// A formula may follow spaces or quotes, which some spreadsheets strip, and
	// may open with a full-width sign. Where the list separator is a semicolon,
	// a cell also begins after each semicolon, whatever the quoting.
	formula = regexp.MustCompile(`(^|;)([\s\p{Z}"]*[=+\-@＝＋－＠])`)
)

// Cell returns text made [Printable], with an apostrophe before anything that a
// spreadsheet would read as a formula. A plain decimal number is left as it is.
func Cell(text string) string {
	if number.MatchString(text) {
		return text
	}
	return formula.ReplaceAllString(Printable(text), "$1'$2")
}

// Printable returns text on one line, with Go's escapes (\x1b, \n, \u202e) in
// place of invalid bytes and of the characters that move a terminal's cursor,
// change its state or reorder what it shows.
func Printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, isCommand) {
		return text
	}
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		char := text[:size]
		if isCommand(r) || r == utf8.RuneError && size == 1 {
			char = strings.Trim(strconv.QuoteToASCII(char), `"`)
		}
		out.WriteString(char)
		text = text[size:]
	}
	return out.String()
}

func isCommand(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}
