package exchange

import (
	"bytes"
	"strings"
	"testing"
)

func TestTextCountsWhereverItIsPut(t *testing.T) {
	for _, fields := range []string{
		`"tools":[{"parameters":{"image_url":{"description":TEXT}}}]`,
		`"messages":[{"content":[{"type":"tool_use","input":{"id":TEXT}}]}]`,
		`"messages":[{"content":[{"type":"document","source":{"type":"text","data":TEXT}}]}]`,
		`"messages":[{"role":TEXT}]`,
		`"messages":` + strings.Repeat("[", 5000) + "TEXT" + strings.Repeat("]", 5000),
		`"suffix":TEXT`,
	} {
		text := `"` + strings.Repeat(" word", 2000) + `"`
		if got := mustParse(t, chatPath, strings.Replace(fields, "TEXT", text, 1)).estimate.InputTokens; got < 1900 {
			t.Errorf("%.80s: got %d tokens", fields, got)
		}
	}
}

func TestALongTextIsEstimatedClosely(t *testing.T) {
	for _, unit := range []string{" The quick brown fox jumps over the lazy dog.", "aaaaaaaa", "漢字と仮名。", "🙂"} {
		perHundred, err := tokenizer().Count(strings.Repeat(unit, 100))
		if err != nil {
			t.Fatal(err)
		}
		for _, hundreds := range []int{1, 5000} {
			got, want := countTokens(bytes.Repeat([]byte(unit), 100*hundreds)), int64(perHundred*hundreds)
			if got < want*9/10 || got > want*11/10 {
				t.Errorf("%q × %d00: got %d, want about %d", unit, hundreds, got, want)
			}
		}
	}
}
