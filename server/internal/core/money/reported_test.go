package money

import (
	"math/big"
	"strings"
	"testing"
)

var reportedCosts = map[string]int64{
	"0.30000000000000004": 300_000_001, "1.5e-05": 15_000, "0.0123456789": 12_345_679, "0.2999999999999999": 300_000_000,
	"0": 0, "0.0": 0, "0e99999999999999999999": 0, "1e-99999999999999999999": 1, "5e-324": 1, "10E-10": 1, "11e-10": 2,
	"9E+6": Max, "8999999.9999999999": Max, ".5": Dollar / 2, "12.": 12 * Dollar, "1." + strings.Repeat("0", 126): Dollar,
}

func TestAReportedCostIsRoundedUp(t *testing.T) {
	for text, want := range reportedCosts {
		if got, err := ParseReported(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", ".", "e5", "1e", "1e1.5", "-1e-20", "+1", "NaN", "Infinity", "0x10", "1/2", "1_0", "1\n",
		"9000000.0000000001", "1e7", "1e99999999999999999999", "1." + strings.Repeat("0", 127),
	} {
		if got, err := ParseReported(text); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func FuzzParseReported(f *testing.F) {
	for text := range reportedCosts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseReported(text)
		if _, exponent, _ := strings.Cut(strings.ToLower(text), "e"); err != nil || len(exponent) > 4 {
			return
		}
		exact, ok := new(big.Rat).SetString(text)
		if !ok || got > Max || exact.Cmp(big.NewRat(got, Dollar)) > 0 || exact.Cmp(big.NewRat(got-1, Dollar)) <= 0 {
			t.Errorf("%q was read as %d", text, got)
		}
	})
}
