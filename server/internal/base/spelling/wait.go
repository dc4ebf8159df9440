package spelling

import "strconv"

// Wait writes some seconds as "9 s", "40 minutes", "5 hours" or "13 days". It rounds up, so that whoever
// waits that long has waited enough.
func Wait(seconds int64) string { return string(AppendWait(nil, seconds)) }

// AppendWait is Wait for a buffer.
func AppendWait(text []byte, seconds int64) []byte {
	const minute, hour, day = 60, 3600, 86_400
	unit, name := int64(day), " days"
	switch {
	case seconds < 2*minute:
		unit, name = 1, " s"
	case seconds <= 2*hour-minute:
		unit, name = minute, " minutes"
	case seconds <= 3*day-hour:
		unit, name = hour, " hours"
	}
	return append(strconv.AppendInt(text, (seconds+unit-1)/unit, 10), name...)
}
