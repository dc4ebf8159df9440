package money

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// maxReported is the most characters in a reported cost.
const maxReported = 128

var scientific = regexp.MustCompile(`^(\d*)\.?(\d*)(?:[eE]([+-]?\d+))?$`)

// ParseReported reads a cost that another program worked out, perhaps in floating point. It may have
// an exponent and any number of places, and is rounded up as Weir's own costs are. The errors
// continue a sentence about the field.
func ParseReported(text string) (int64, error) {
	if len(text) > maxReported {
		return 0, fmt.Errorf("must be at most %d characters", maxReported)
	}
	if strings.HasPrefix(text, "-") {
		return 0, errors.New("must not be negative")
	}
	parts := scientific.FindStringSubmatch(text)
	if parts == nil || parts[1]+parts[2] == "" {
		return 0, errors.New(`must be a decimal number of dollars, such as "12.50" or "1.5e-05"`)
	}
	digits := strings.TrimLeft(parts[1]+parts[2], "0")
	if digits == "" {
		return 0, nil
	}
	// A missing exponent reads as 0, and a huge one as the nearest that fits, which gives the same cost.
	exponent, _ := strconv.ParseInt(parts[3], 10, 16)
	whole := len(digits) - len(parts[2]) + int(exponent) + places

	var nanos int64
	for i := 0; i < whole && nanos <= Max; i++ {
		if nanos *= 10; i < len(digits) {
			nanos += int64(digits[i] - '0')
		}
	}
	if len(strings.TrimRight(digits, "0")) > whole {
		nanos++
	}
	if nanos > Max {
		return 0, errors.New("must be at most " + Format(Max))
	}
	return nanos, nil
}
