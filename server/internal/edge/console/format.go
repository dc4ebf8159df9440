package console

import (
	"cmp"
	"fmt"
	"html/template"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

func (c *Console) functions() template.FuncMap {
	return template.FuncMap{
		"address": address,
		"count":   humanize.Comma,
		"compact": func(n int64) string { return compact(float64(n)) },
		"dollars": dollars,
		"percent": percent,
		"words":   words,
		"layer":   layerWords,
		"counter": counterWords,
		"enum":    enumWords,
		"list":    func(items ...any) []any { return items },
		"stamp":   stamp,
		"ago":     c.ago,
		"rates":   func() []rateField { return rateFields },
		"extras":  priceExtras,
		"plural":  plural[int],
		"counted": plural[int64],
	}
}

func (c *Console) ago(at *timestamppb.Timestamp) string {
	switch gap := c.api.Catalog.Now().Sub(at.AsTime()); {
	case gap <= -time.Second:
		return "in " + duration(-gap)
	case gap < 5*time.Second:
		return "now"
	default:
		return duration(gap) + " ago"
	}
}

func stamp(at *timestamppb.Timestamp) string { return at.AsTime().Format("2 Jan 2006, 15:04:05 UTC") }

// compact writes a number in about three digits, such as 12.4K.
func compact(n float64) string {
	suffixes := []string{"", "K", "M", "B", "T"}
	for ; n >= 999.5 && len(suffixes) > 1; suffixes = suffixes[1:] {
		n /= 1000
	}
	return significant(n) + suffixes[0]
}

func significant(n float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(n, 'g', 3, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// number reads an exact decimal for drawing or rounding. Exact amounts are never computed from it.
func number(decimal string) float64 {
	n, _ := strconv.ParseFloat(decimal, 64)
	return n
}

// dollars writes an amount to the cent, or to three digits if it is less than one.
func dollars(decimal string) string {
	if n := number(decimal); n > 0 && n < 0.01 {
		return "$" + significant(n)
	}
	cents := int64(math.Round(number(decimal) * 100))
	return fmt.Sprintf("$%s.%02d", humanize.Comma(cents/100), cents%100)
}

// exactDollars writes an amount with its cents and every further digit that it has.
func exactDollars(decimal string) string {
	whole, fraction, _ := strings.Cut(decimal, ".")
	return "$" + humanize.Comma(int64(number(whole))) + "." + fraction + "00"[min(len(fraction), 2):]
}

// briefDollars is dollars in about three digits.
func briefDollars(usd float64) string {
	if usd >= 0.1 && usd < 1 {
		return fmt.Sprintf("$%.2f", usd)
	}
	return "$" + compact(usd)
}

func percent(share float64) string {
	if share > 0 && share < 0.001 {
		return "<0.1%"
	}
	return strings.TrimSuffix(strconv.FormatFloat(100*share, 'f', 1, 64), ".0") + "%"
}

func duration(d time.Duration) string {
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%d s", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

// words turns a name of the API, such as "soft_breach", into "Soft breach".
func words(name string) string {
	if name == "" {
		return ""
	}
	return strings.ToUpper(name[:1]) + strings.ToLower(strings.ReplaceAll(name[1:], "_", " "))
}

// layerWords names a layer within a sentence. A group's label stays as its owner wrote it.
func layerWords(layer string) string {
	return cmp.Or(map[string]string{"end_user": "end user", "ip": "address"}[layer], layer)
}

// enumWords is words for an enum's value. It is empty for the unspecified one.
func enumWords(value protoreflect.Enum) string {
	known := value.Descriptor().Values().ByNumber(value.Number())
	if known == nil || value.Number() == 0 {
		return ""
	}
	return words(wirejson.BareName(known))
}

const total = weirv1.LimitUnit_LIMIT_UNIT_TOTAL

// limitName says what a limit counts, such as "Tokens per minute".
func limitName(kind weirv1.LimitType, unit weirv1.LimitUnit) string {
	name := enumWords(kind) + "s"
	if kind == weirv1.LimitType_LIMIT_TYPE_COST {
		name = "Budget"
	}
	switch unit {
	case weirv1.LimitUnit_LIMIT_UNIT_UNSPECIFIED:
		return name
	case total:
		return name + " in total"
	}
	return name + " per " + strings.ToLower(enumWords(unit))
}

// budgetPeriods has the word for each unit of a budget.
var budgetPeriods = map[string]string{"Hour": "hourly ", "Day": "daily ", "Week": "weekly ", "Month": "monthly ", "Total": "total "}

// counterWords is a denial's counter, with a budget's period, which only the other counters have in their names.
func counterWords(counter string, unit weirv1.LimitUnit) string {
	if counter == "budget" {
		return budgetPeriods[enumWords(unit)] + counter
	}
	return counter
}

// resetDayWords ends the name of a limit that says on which day its period begins.
func resetDayWords(l *weirv1.Limit) string {
	switch {
	case l.ResetDay == nil:
		return ""
	case l.Unit == weirv1.LimitUnit_LIMIT_UNIT_WEEK:
		return ", from " + time.Weekday(*l.ResetDay%7).String()
	}
	return ", from the " + humanize.Ordinal(int(*l.ResetDay))
}

// amount writes whichever is set of a count and a sum of money.
func amount(count int64, usd string) string {
	if usd != "" {
		return dollars(usd)
	}
	return humanize.Comma(count)
}

// plural writes a count with its noun.
func plural[N int | int64](n N, noun string) string { return english.Plural(int(n), noun, "") }
