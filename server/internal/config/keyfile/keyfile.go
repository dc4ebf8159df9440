// Package keyfile reads a CSV file of existing API keys, however a database or a spreadsheet has
// saved it. Any cell may hold a secret, so no error quotes one.
package keyfile

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/textfile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// MaxSize is the most bytes in a file.
const MaxSize = 32 << 20

// File is the keys of a file, and the line on which each begins.
type File struct {
	Keys  []*weirv1.ExistingKey
	Lines []int
}

func mistake(line int, format string, args ...any) *textfile.Mistake {
	return &textfile.Mistake{Line: line, Message: fmt.Sprintf(format, args...)}
}

// Parse reads a file. It leaves the checking of keys and groups to the server. Its error is a
// *textfile.Mistake.
func Parse(data []byte) (*File, error) {
	if len(data) > MaxSize {
		return nil, mistake(0, "The file must be at most %d MiB.", MaxSize>>20)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	head, rest, err := readHeader(text)
	if err != nil {
		return nil, err
	}
	file, rows := &File{}, newReader(rest, head.separator)
	for {
		cells, err := rows.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, mistake(head.line+bad.StartLine, `This row has a stray or unclosed quote. Put a cell that holds " in quotes, and double it there.`)
		} else if errors.Is(err, io.EOF) {
			break
		}
		if trim(cells); filled(cells) == 0 {
			continue
		}
		line, _ := rows.FieldPos(0)
		if line += head.line; len(file.Keys) == catalog.MaxImportedKeys {
			return nil, mistake(line, "A file may have at most %d keys; split it.", catalog.MaxImportedKeys)
		}
		key, err := head.key(line, cells)
		if err != nil {
			return nil, err
		}
		file.Keys, file.Lines = append(file.Keys, key), append(file.Lines, line)
	}
	if len(file.Keys) == 0 {
		return nil, mistake(0, "The file has no keys below its header.")
	}
	return file, nil
}

func newReader(text []byte, separator rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(text))
	// Trimming would also take the tab that ends an empty cell.
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace = separator, -1, separator != '\t'
	return reader
}

func trim(cells []string) {
	for i, cell := range cells {
		cells[i] = strings.TrimSpace(cell)
	}
}

func filled(cells []string) (count int) {
	for _, cell := range cells {
		if cell != "" {
			count++
		}
	}
	return count
}

var columns = []string{"group", "key", "sha256", "name", "user", "expires_at"}

const headerAdvice = "The header must name the columns group and key or sha256, and may name name, user and expires_at."

// header is the line that names the columns. A column without a name must stay empty.
type header struct {
	line      int
	separator rune
	names     []string
}

// readHeader returns the header and the text after it. It passes over lines of one cell, such as a
// title, which cannot be keys.
func readHeader(text []byte) (*header, []byte, error) {
	for h := (&header{line: 1}); len(text) > 0; h.line++ {
		var line []byte
		line, text, _ = bytes.Cut(text, []byte("\n"))
		h.names = nil
		for _, separator := range ",;\t|" {
			cells, _ := newReader(line, separator).Read()
			if trim(cells); h.names == nil || len(cells) > len(h.names) {
				h.separator, h.names = separator, cells
			}
		}
		if filled(h.names) > 1 {
			return h, text, h.check()
		}
	}
	return nil, nil, mistake(0, "The file has no header. %s", headerAdvice)
}

func (h *header) check() error {
	for i, name := range h.names {
		h.names[i] = strings.NewReplacer(" ", "_", "-", "_").Replace(strings.ToLower(name))
	}
	for i, name := range h.names {
		switch {
		case name == "":
		case !slices.Contains(columns, name):
			return mistake(h.line, "Column %d has an unknown name. %s", i+1, headerAdvice)
		case slices.Contains(h.names[:i], name):
			return mistake(h.line, "The column %s is given twice.", name)
		}
	}
	if !slices.Contains(h.names, "group") || !slices.Contains(h.names, "key") && !slices.Contains(h.names, "sha256") {
		return mistake(h.line, "%s", headerAdvice)
	}
	return nil
}

func (h *header) key(line int, cells []string) (*weirv1.ExistingKey, error) {
	key := &weirv1.ExistingKey{}
	for i, cell := range cells {
		if cell == "" {
			continue
		}
		if i >= len(h.names) || h.names[i] == "" {
			return nil, mistake(line, "Column %d has a value, and no name in the header. Put a cell that holds %q in quotes.", i+1, h.separator)
		}
		switch h.names[i] {
		case "group":
			key.Group = cell
		case "key":
			key.Key = cell
		case "sha256":
			key.Sha256 = cell
		case "name":
			key.Name = &cell
		case "user":
			key.User = &cell
		case "expires_at":
			if key.ExpiresAt = parseTime(cell); key.ExpiresAt == nil {
				return nil, mistake(line, "expires_at must be a date such as 2027-01-31, or a time such as 2027-01-31T18:00:00Z.")
			}
		}
	}
	return key, nil
}

// parseTime takes the forms that begin with the year, since others leave the order of day and month
// open. A time without a zone is in UTC.
func parseTime(text string) *timestamppb.Timestamp {
	text = strings.Replace(strings.ReplaceAll(strings.ToUpper(text), "/", "-"), " ", "T", 1)
	text = strings.ReplaceAll(strings.TrimSuffix(text, "UTC"), " ", "")
	for _, clock := range []string{"T15:04:05", "T15:04", ""} {
		for _, zone := range []string{"Z07:00", "", "Z0700", "Z07"} {
			if at, err := time.Parse("2006-1-2"+clock+zone, text); err == nil {
				return timestamppb.New(at)
			}
		}
	}
	return nil
}

var refusedKey = regexp.MustCompile(`^keys\[(\d+)]\.`)

// Blame turns the server's refusal of a key into a mistake at its line. The request held the file's
// keys from first on. It returns nil for any other refusal.
func (f *File) Blame(first int, message string) *textfile.Mistake {
	found := refusedKey.FindStringSubmatch(message)
	if found == nil {
		return nil
	}
	i, err := strconv.Atoi(found[1])
	if err != nil || i >= len(f.Lines)-first {
		return nil
	}
	return mistake(f.Lines[first+i], "%s", message[len(found[0]):])
}
