// Package money does exact arithmetic on dollars: decimal strings outside, integer nano-dollars
// inside.
package money

import (
	"errors"
	"strconv"
	"strings"
)

const (
	// Dollar is one dollar in nano-dollars.
	Dollar int64 = 1_000_000_000
	// Max is the largest budget, and the most that one request may cost. It is below 2^53, so that
	// a Lua number holds it exactly.
	Max = 9_000_000 * Dollar
	// MaxPrice is the highest price of a million tokens, of a request, and of one use.
	MaxPrice = 1_000_000 * Dollar

	places = 9
)

// Parse reads a plain decimal from 0 to most. Its errors continue a sentence about the field.
func Parse(text string, most int64) (int64, error) {
	if strings.HasPrefix(text, "-") {
		return 0, errors.New("must not be negative")
	}
	whole, fraction, _ := strings.Cut(text, ".")
	if digits := whole + fraction; digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, errors.New(`must be a decimal number of dollars, such as "12.50"`)
	}
	if fraction = strings.TrimRight(fraction, "0"); len(fraction) > places {
		return 0, errors.New("must have at most nine decimal places")
	}
	nanos, err := strconv.ParseInt(whole+fraction+strings.Repeat("0", places-len(fraction)), 10, 64)
	if err != nil || nanos > most {
		return 0, errors.New("must be at most " + Format(most))
	}
	return nanos, nil
}

// Format writes nano-dollars as the shortest exact decimal.
func Format(nanos int64) string {
	if nanos < 0 {
		return "-" + Format(-nanos)
	}
	whole := strconv.FormatInt(nanos/Dollar, 10)
	if nanos%Dollar == 0 {
		return whole
	}
	return whole + "." + strings.TrimRight(strconv.FormatInt(Dollar+nanos%Dollar, 10)[1:], "0")
}
