package money

import (
	"math"
	"testing"
)

func TestASumIsExactBeyondOneInteger(t *testing.T) {
	most := SumOf(0, math.MaxInt64)
	for _, c := range []struct {
		sum   Sum
		text  string
		nanos int64
	}{
		{Sum{}, "0", 0},
		{SumOf(0, 999_999_999).Plus(SumOf(1, 1)), "2", 2 * Dollar},
		{SumOf(10, 50), "10.00000005", 10*Dollar + 50},
		{most, "9223372036.854775807", math.MaxInt64},
		{most.Plus(most), "18446744073.709551614", math.MaxInt64},
	} {
		if c.sum.String() != c.text || c.sum.Nanos() != c.nanos {
			t.Errorf("got %s and %d, want %s and %d", c.sum, c.sum.Nanos(), c.text, c.nanos)
		}
	}
}
