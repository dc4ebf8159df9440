package safecsv_test

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/base/safecsv"
)

func TestFormulasAndTerminalCommandsStayText(t *testing.T) {
	for text, want := range map[string]string{
		"":               "",
		"tenant-7":       "tenant-7",
		"a=b@c":          "a=b@c",
		"-12.50":         "-12.50",
		"Zoë 👩‍💻 \ufffd": "Zoë 👩‍💻 \ufffd",
		"=1+1":           "'=1+1",
		"+1+1":           "'+1+1",
		"-1+1":           "'-1+1",
		"@SUM(A1)":       "'@SUM(A1)",
		" \u00a0=1+1":    "' \u00a0=1+1",
		"＝1+1":           "'＝1+1",
		`a;=1;"+2`:       `a;'=1;'"+2`,
		"\t=1+1":         `\t=1+1`,
		"a\r\n=1":        `a\r\n=1`,
		"\x1b[2J":        `\x1b[2J`,
		"\u009b2J\x9b":   `\u009b2J\x9b`,
		"abc\u202egnp":   `abc\u202egnp`,
	} {
		if got := safecsv.Cell(text); got != want {
			t.Errorf("Cell(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestRowsReadBackAsCSV(t *testing.T) {
	var out strings.Builder
	w := safecsv.NewWriter(&out)
	row := []string{`a,"b"`, "=A1", "3"}
	if err := errors.Join(w.Write(row), w.Flush()); err != nil {
		t.Fatal(err)
	}
	got, err := csv.NewReader(strings.NewReader(out.String())).Read()
	if want := []string{`a,"b"`, "'=A1", "3"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("read %q, %v; want %q", got, err, want)
	}
	if row[1] != "=A1" {
		t.Errorf("Write changed its argument to %q", row)
	}
}

func TestFlushReportsAFailedWrite(t *testing.T) {
	reader, writer := io.Pipe()
	_ = reader.Close()
	w := safecsv.NewWriter(writer)
	if err := errors.Join(w.Write([]string{"a"}), w.Flush()); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v, want a closed pipe", err)
	}
}
