// Package policy turns configuration and a time into the counters that a request must pass. It
// also checks that configuration. It does no I/O.
package policy

import (
	"fmt"
	"slices"
	"strconv"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

// MaxThreshold is the highest threshold that a limit may have.
const MaxThreshold int64 = 1_000_000_000_000_000

const (
	second     = weirv1.LimitUnit_LIMIT_UNIT_SECOND
	minute     = weirv1.LimitUnit_LIMIT_UNIT_MINUTE
	day        = weirv1.LimitUnit_LIMIT_UNIT_DAY
	month      = weirv1.LimitUnit_LIMIT_UNIT_MONTH
	hour       = weirv1.LimitUnit_LIMIT_UNIT_HOUR
	week       = weirv1.LimitUnit_LIMIT_UNIT_WEEK
	total      = weirv1.LimitUnit_LIMIT_UNIT_TOTAL
	concurrent = weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST
	cost       = weirv1.LimitType_LIMIT_TYPE_COST
)

// types gives each type its measure, the start of its counter's name, and its words.
var types = map[weirv1.LimitType]struct {
	measure      meter.Measure
	short, words string
}{
	weirv1.LimitType_LIMIT_TYPE_REQUEST:              {meter.Requests, "r", "requests"},
	weirv1.LimitType_LIMIT_TYPE_TOKEN:                {meter.Tokens, "t", "tokens"},
	weirv1.LimitType_LIMIT_TYPE_INPUT_TOKEN:          {meter.InputTokens, "it", "input tokens"},
	weirv1.LimitType_LIMIT_TYPE_UNCACHED_INPUT_TOKEN: {meter.UncachedTokens, "uit", "uncached input tokens"},
	weirv1.LimitType_LIMIT_TYPE_OUTPUT_TOKEN:         {meter.OutputTokens, "ot", "output tokens"},
	concurrent:                                       {meter.Requests, "", "concurrent requests"},
	cost:                                             {meter.Cost, "", "USD"},
}

var units = map[weirv1.LimitUnit]struct{ short, words string }{
	second: {"ps", " a second"},
	minute: {"pm", " a minute"},
	day:    {"pd", " a day"},
	month:  {"pmo", " a month"},
	hour:   {"ph", " an hour"},
	week:   {"pw", " a week"},
	total:  {"_total", " in total"},
}

// ShortName is what denials and policy files call a limit on requests or tokens, such as "rpm". It is empty for
// any other type, or for an unknown unit.
func ShortName(kind weirv1.LimitType, unit weirv1.LimitUnit) string {
	if types[kind].short == "" || units[unit].short == "" {
		return ""
	}
	return types[kind].short + units[unit].short
}

// Limit is a limit that has been checked.
type Limit struct {
	*weirv1.Limit
	// Amount is the threshold, or the budget in nano-dollars.
	Amount int64
	// Name is what denials call the counter, such as "rpm", and Code is the code of those denials.
	Name, Code string
	// Words is the limit's unit in a sentence, such as "tokens a minute".
	Words string
	// Measure is what the limit counts.
	Measure meter.Measure
}

// IsBudget reports whether the limit counts money.
func (l *Limit) IsBudget() bool { return l.Type == cost }

// IsCalendar reports whether the limit is a quota or a budget, and so counts over a period.
func (l *Limit) IsCalendar() bool { return isPeriod(l.Unit) }

// IsTotal reports whether the limit's one period is all time.
func (l *Limit) IsTotal() bool { return l.Unit == total }

// AnyTotal reports whether any of some limits is a total.
func AnyTotal(limits []*Limit) bool { return slices.ContainsFunc(limits, (*Limit).IsTotal) }

// IsConcurrency reports whether the limit counts open reservations.
func (l *Limit) IsConcurrency() bool { return l.Type == concurrent }

// IsRate reports whether the limit counts by the second or the minute.
func (l *Limit) IsRate() bool { return l.Unit == second || l.Unit == minute }

// Append writes an amount of what the limit counts, without its unit.
func (l *Limit) Append(b []byte, amount int64) []byte {
	if l.IsBudget() {
		return append(b, money.Format(amount)...)
	}
	return strconv.AppendInt(b, amount, 10)
}

// Format is Append as a string.
func (l *Limit) Format(amount int64) string { return string(l.Append(nil, amount)) }

// sameCounter reports whether two limits count the same thing over the same time.
func (l *Limit) sameCounter(other *Limit) bool { return l.Type == other.Type && l.Unit == other.Unit }

// conflictsWith reports whether two limits have the same type, unit and softness. A list can hold only one of
// them.
func (l *Limit) conflictsWith(other *Limit) bool { return l.sameCounter(other) && l.Soft == other.Soft }

// ParseLimits checks a list of limits. path is where the list stands in its request.
func ParseLimits(path string, specs []*weirv1.Limit) ([]*Limit, error) {
	return parseLimits(path, specs, false)
}

// parseLimits lets a hard limit be 0 if the list is a schedule entry's.
func parseLimits(path string, specs []*weirv1.Limit, scheduled bool) ([]*Limit, error) {
	var limits []*Limit
	for i, spec := range specs {
		at := fmt.Sprintf("%s[%d]", path, i)
		limit, err := parseLimit(at, spec, scheduled && isZero(spec) && !spec.Soft)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(limits, limit.conflictsWith) {
			return nil, fault.Field(at, "repeats the type and unit of an earlier limit; only one hard and one soft limit may share them")
		}
		limits = append(limits, limit)
	}
	return limits, nil
}

func parseLimit(path string, spec *weirv1.Limit, locks bool) (*Limit, error) {
	kind, known := types[spec.GetType()]
	if !known {
		return nil, fault.Field(path+".type", "must be REQUEST, TOKEN, INPUT_TOKEN, UNCACHED_INPUT_TOKEN, OUTPUT_TOKEN, CONCURRENT_REQUEST or COST")
	}
	limit := &Limit{Limit: spec, Measure: kind.measure, Name: ShortName(spec.Type, spec.Unit)}
	switch {
	case limit.IsConcurrency():
		limit.Name = "concurrency"
	case limit.IsBudget():
		limit.Name = "budget"
	}
	limit.Code, limit.Words = limit.Name+"_limit", kind.words+units[spec.Unit].words
	if locks {
		return limit, fault.First(limit.checkUnit(path), limit.checkOptions(path))
	}
	return limit, fault.First(limit.checkUnit(path), limit.readAmount(path), limit.checkOptions(path))
}

// CheckQuotaKind checks the fields type and unit of a request that names a quota or a budget.
func CheckQuotaKind(kind weirv1.LimitType, unit weirv1.LimitUnit) error {
	if _, known := types[kind]; !known || kind == concurrent {
		return fault.Field("type", "must be REQUEST, TOKEN, INPUT_TOKEN, UNCACHED_INPUT_TOKEN, OUTPUT_TOKEN or COST")
	}
	if !isPeriod(unit) {
		return fault.Field("unit", "must be "+periodUnits)
	}
	return nil
}

func (l *Limit) checkUnit(path string) error {
	switch {
	case l.IsConcurrency():
		if l.Unit != weirv1.LimitUnit_LIMIT_UNIT_UNSPECIFIED {
			return fault.Field(path+".unit", "must be left out for CONCURRENT_REQUEST, though a model's rate_limits also take SECOND or MINUTE")
		}
	case l.IsBudget() && !l.IsCalendar():
		return fault.Field(path+".unit", "must be "+periodUnits+" for COST")
	case !l.IsRate() && !l.IsCalendar():
		return fault.Field(path+".unit", "must be SECOND, MINUTE, "+periodUnits)
	}
	if most, takes := resetDays[l.Unit]; l.ResetDay != nil && takes {
		return fault.Range(path+".reset_day", *l.ResetDay, 1, most)
	} else if l.ResetDay != nil {
		return fault.Field(path+".reset_day", "applies only to WEEK and MONTH limits")
	}
	return nil
}

func (l *Limit) readAmount(path string) (err error) {
	if !l.IsBudget() {
		if l.Usd != "" {
			return fault.Field(path+".usd", "is only for COST limits")
		}
		l.Amount = l.GetThreshold()
		return fault.Range(path+".threshold", l.Amount, 1, MaxThreshold)
	}
	if l.Threshold != nil {
		return fault.Field(path+".threshold", "must be left out for COST, which takes usd")
	}
	if l.Amount, err = money.Parse(l.Usd, money.Max); err != nil {
		return fault.Field(path+".usd", "%v", err)
	}
	if l.Amount == 0 && !l.IsTotal() {
		return fault.Field(path+".usd", "must be above 0, unless the unit is TOTAL")
	}
	return nil
}

func (l *Limit) checkOptions(path string) error {
	switch {
	case l.SourceGroup != "":
		return fault.Field(path+".source_group", "is output only")
	case l.Algorithm != weirv1.Algorithm_ALGORITHM_UNSPECIFIED && !l.IsRate():
		return fault.Field(path+".algorithm", "applies only to SECOND and MINUTE limits")
	case l.BurstPercent != 0 && !l.IsRate():
		return fault.Field(path+".burst_percent", "applies only to SECOND and MINUTE limits")
	}
	for i, percent := range l.AlertAtPercent {
		at := fmt.Sprintf("%s.alert_at_percent[%d]", path, i)
		if err := fault.Range(at, percent, 1, 100); err != nil {
			return err
		}
		if slices.Index(l.AlertAtPercent, percent) < i {
			return fault.Field(at, "repeats %d", percent)
		}
	}
	return fault.First(checkAlgorithm(path+".algorithm", l.Algorithm), fault.Range(path+".burst_percent", l.BurstPercent, 0, 10_000))
}

func checkAlgorithm(path string, algorithm weirv1.Algorithm) error {
	if _, known := weirv1.Algorithm_name[int32(algorithm)]; !known {
		return fault.Field(path, "must be SLIDING_WINDOW, TOKEN_BUCKET, LEAKY_BUCKET or FIXED_WINDOW")
	}
	return nil
}
