package money

import (
	"cmp"
	"math"
	"strconv"
	"strings"
)

// Sum is an amount that may be too large for one integer of nano-dollars. It is never negative.
type Sum struct{ dollars, nanos int64 }

// SumOf returns some dollars plus some nano-dollars.
func SumOf(dollars, nanos int64) Sum { return Sum{dollars + nanos/Dollar, nanos % Dollar} }

// Plus adds two sums.
func (s Sum) Plus(other Sum) Sum { return SumOf(s.dollars+other.dollars, s.nanos+other.nanos) }

// Compare orders two sums.
func (s Sum) Compare(other Sum) int {
	return cmp.Or(cmp.Compare(s.dollars, other.dollars), cmp.Compare(s.nanos, other.nanos))
}

// Nanos is the sum in nano-dollars, or the largest integer if it is more than that.
func (s Sum) Nanos() int64 {
	if s.Compare(SumOf(0, math.MaxInt64)) > 0 {
		return math.MaxInt64
	}
	return s.dollars*Dollar + s.nanos
}

// String is the shortest exact decimal.
func (s Sum) String() string {
	return strconv.FormatInt(s.dollars, 10) + strings.TrimPrefix(Format(s.nanos), "0")
}

// Difference is the shortest exact decimal for the sum less another. It may be negative.
func (s Sum) Difference(other Sum) string {
	if s.Compare(other) < 0 {
		return "-" + other.Difference(s)
	}
	return SumOf(s.dollars-other.dollars-1, Dollar+s.nanos-other.nanos).String()
}
