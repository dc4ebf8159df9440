package oracle

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// The tables here say what each value of the API's enums means. A value that is in none of them
// fails TestTheOracleKnowsTheWholeAPI.

const (
	anyModel   = "*"
	cost       = pb.LimitType_LIMIT_TYPE_COST
	concurrent = pb.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST
	forGood    = pb.LimitUnit_LIMIT_UNIT_TOTAL

	reject       = pb.Action_ACTION_REJECT
	queue        = pb.Action_ACTION_QUEUE
	fallback     = pb.Action_ACTION_FALLBACK
	rejectWrites = pb.Action_ACTION_REJECT_WRITES

	second int64 = 1000
	minute       = 60 * second
	hour         = 60 * minute
	day          = 24 * hour
)

// A usage is what a request takes, by its estimate or its Settle. cost is in nano-dollars.
type usage struct{ input, output, cached, written, forAnHour, audioIn, audioOut, reasoning, cost int64 }

var measures = map[pb.LimitType]struct {
	// short starts the name of a counter, and typical is about what one drawn request takes.
	short   string
	typical int64
	of      func(usage) int64
}{
	pb.LimitType_LIMIT_TYPE_REQUEST:              {"r", 1, func(usage) int64 { return 1 }},
	pb.LimitType_LIMIT_TYPE_TOKEN:                {"t", 200, func(u usage) int64 { return u.input + u.output }},
	pb.LimitType_LIMIT_TYPE_INPUT_TOKEN:          {"it", 100, func(u usage) int64 { return u.input }},
	pb.LimitType_LIMIT_TYPE_UNCACHED_INPUT_TOKEN: {"uit", 100, func(u usage) int64 { return u.input - u.cached }},
	pb.LimitType_LIMIT_TYPE_OUTPUT_TOKEN:         {"ot", 100, func(u usage) int64 { return u.output }},
	concurrent:                                   {"concurrency", 1, func(usage) int64 { return 1 }},
	cost:                                         {"budget", 1_000_000, func(u usage) int64 { return u.cost }},
}

var units = map[pb.LimitUnit]struct {
	short string
	// A rate limit has a span. A quota has a period, which gives the same for all of its times.
	span   int64
	period func(at time.Time, resetDay int) date
	// requests is about how many a drawn limit lets through.
	requests int64
}{
	pb.LimitUnit_LIMIT_UNIT_UNSPECIFIED: {requests: 4},
	pb.LimitUnit_LIMIT_UNIT_SECOND:      {short: "ps", span: second, requests: 3},
	pb.LimitUnit_LIMIT_UNIT_MINUTE:      {short: "pm", span: minute, requests: 6},
	pb.LimitUnit_LIMIT_UNIT_HOUR:        {short: "ph", period: hourOf, requests: 12},
	pb.LimitUnit_LIMIT_UNIT_DAY:         {short: "pd", period: dayOf, requests: 18},
	pb.LimitUnit_LIMIT_UNIT_WEEK:        {short: "pw", period: weekOf, requests: 25},
	pb.LimitUnit_LIMIT_UNIT_MONTH:       {short: "pmo", period: monthOf, requests: 45},
	forGood:                             {short: "_total", period: func(time.Time, int) date { return date{} }, requests: 45},
}

func isRate(l *pb.Limit) bool  { return units[l.Unit].span > 0 }
func isQuota(l *pb.Limit) bool { return units[l.Unit].period != nil }

// counterName is what a denial calls a limit's counter.
func counterName(l *pb.Limit) string {
	if l.Type == cost {
		return measures[cost].short
	}
	return measures[l.Type].short + units[l.Unit].short
}

type algorithm struct {
	name string
	// A bucket drains evenly, and one that smooths lets nothing in until it is empty. A fixed window
	// resets by the clock. Anything else slides.
	bucket, smooths, fixed, takesBurstPercent bool
}

var algorithms = map[pb.Algorithm]algorithm{
	pb.Algorithm_ALGORITHM_SLIDING_WINDOW: {name: "sliding window"},
	pb.Algorithm_ALGORITHM_TOKEN_BUCKET:   {name: "token bucket", bucket: true, takesBurstPercent: true},
	pb.Algorithm_ALGORITHM_LEAKY_BUCKET:   {name: "leaky bucket", bucket: true, smooths: true},
	pb.Algorithm_ALGORITHM_FIXED_WINDOW:   {name: "fixed window", fixed: true},
}

// actions says whether each action is for budgets alone.
var actions = map[pb.Action]bool{reject: false, queue: false, fallback: false, rejectWrites: true}

var cascades = map[pb.LimitEnforcement]bool{
	pb.LimitEnforcement_LIMIT_ENFORCEMENT_INDEPENDENT: false,
	pb.LimitEnforcement_LIMIT_ENFORCEMENT_CASCADING:   true,
}

// nanos reads dollars. No text is none.
func nanos(dollars string) int64 {
	whole, fraction, _ := strings.Cut(dollars, ".")
	amount, err := strconv.ParseInt(whole+(fraction + "000000000")[:9], 10, 64)
	if err != nil || len(fraction) > 9 {
		panic(failf("wrong reply", "%q is not a whole number of nano-dollars", dollars))
	}
	return amount
}

func dollars(nanos int64) string { return fmt.Sprintf("%d.%09d", nanos/1e9, nanos%1e9) }

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }
