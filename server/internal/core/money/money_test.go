package money

import (
	"testing"
)

func TestDecimalsAreReadExactly(t *testing.T) {
	for text, want := range map[string]int64{"0": 0, "4000": 4000 * Dollar, "0.1": Dollar / 10, ".5": Dollar / 2, "0.000000001": 1, "1.2500000000000": 1_250_000_000, "9000000": Max} {
		if got, err := Parse(text, Max); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", ".", "-1", "+1", "1e3", "1,5", "1.2.3", " 1", "$1", "0.0000000001", "9000000.000000001", "99999999999999999999", "1x1"} {
		if got, err := Parse(text, Max); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}
