package oracle

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// The names are few, so that changes and requests keep meeting.
var (
	slugs     = []string{"chat", "chat", "chat-mini", "cheap"}
	patterns  = []string{"ch*", "ch*", "chat*"}
	users     = []string{"ann", "bob"}
	endUsers  = []string{"u", "u", "u", "v"}
	tiers     = []string{"free", "paid"}
	addresses = []string{"192.0.2.7", "192.0.2.7", "::ffff:192.0.2.7", "2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"}
	zones     = []string{
		"America/New_York", "Asia/Kolkata", "Australia/Lord_Howe", "Asia/Kathmandu", "Europe/Berlin", "Pacific/Kiritimati",
		"America/Havana", "America/Santiago", // These two change their clocks at midnight.
	}
)

// A recipe says how often a field is set, and to what. draw gets the message so far, and may return
// nil. Without it, a message is drawn field by field, an enum from its values, and a bool at random.
type recipe struct {
	chance float64
	draw   func(d *drawer, m proto.Message) any
}

// outputOnly is the recipe of a field that no request may set.
var outputOnly = recipe{}

func among[T any](values ...T) func(*drawer, proto.Message) any {
	return func(d *drawer, _ proto.Message) any { return pick(d, values) }
}

func from[M proto.Message](draw func(*drawer, M) any) func(*drawer, proto.Message) any {
	return func(d *drawer, m proto.Message) any { return draw(d, m.(M)) }
}

func by[T any](draw func(*drawer) T) func(*drawer, proto.Message) any {
	return func(d *drawer, _ proto.Message) any { return draw(d) }
}

func limitsWhere(fits func(*pb.Limit) bool) func(*drawer, proto.Message) any {
	return func(d *drawer, _ proto.Message) any { return d.limits(fits) }
}

func anyLimit(*pb.Limit) bool   { return true }
func notQuota(l *pb.Limit) bool { return !isQuota(l) }

// recipes has an entry for every field that a history can send, by message and name. An entry says
// that the oracle knows what the field does, so teach it that before adding one.
var recipes = map[string]recipe{}

func init() {
	for _, table := range []map[string]recipe{limitRecipes(), grantRecipes(), policyRecipes(), recordRecipes(), pauseRecipes(), moveRecipes(), importRecipes(), trafficRecipes(), callerRecipes(), priceRecipes()} {
		for names, r := range table {
			messages, field, _ := strings.Cut(names, ".")
			for message := range strings.SplitSeq(messages, "|") {
				recipes[message+"."+field] = r
			}
		}
	}
}

func limitRecipes() map[string]recipe {
	onRates := func(draw func(*drawer) any) func(*drawer, proto.Message) any {
		return from(func(d *drawer, l *pb.Limit) any { return when(isRate(l), draw(d)) })
	}
	return map[string]recipe{
		"Limit.type": {1, nil},
		"Limit.unit": {1, from(func(d *drawer, l *pb.Limit) any {
			unit := drawEnum[pb.LimitUnit](d)
			// Most units are quotas', and rates must come up as often.
			for l.Type == cost && units[unit].period == nil || units[unit].period != nil && d.chance(.55) {
				unit = drawEnum[pb.LimitUnit](d)
			}
			return when(l.Type != concurrent, unit)
		})},
		"Limit.threshold": {1, from(func(d *drawer, l *pb.Limit) any { return when(l.Type != cost, d.size(l)) })},
		"Limit.usd": {1, from(func(d *drawer, l *pb.Limit) any {
			if l.Type == cost && l.Unit == forGood && d.method != "PutModel" && d.chance(.4) {
				return "0"
			}
			return when(l.Type == cost, dollars(d.size(l)))
		})},
		"Limit.algorithm":        {.5, onRates(func(d *drawer) any { return drawEnum[pb.Algorithm](d) })},
		"Limit.burst_percent":    {.3, onRates(func(d *drawer) any { return pick(d, []int32{10, 50, 200}) })},
		"Limit.reset_day":        {.5, from((*drawer).resetDay)},
		"Limit.soft":             {.15, nil},
		"Limit.alert_at_percent": {.35, among([]int32{50}, []int32{1, 100}, []int32{90, 20})},
		"Limit.source_group":     outputOnly,

		"ModelConfig.slug": {1, among(slices.Concat(slugs, patterns, []string{anyModel, anyModel})...)},
		"ModelConfig.rate_limits": {.25, by(func(d *drawer) []*pb.Limit {
			return distinct(d.limits(notQuota), func(a, b *pb.Limit) bool { return a.Type == b.Type && a.Soft == b.Soft })
		})},
		"ModelConfig.usage_limits": {.25, limitsWhere(isQuota)},
	}
}

func policyRecipes() map[string]recipe {
	return map[string]recipe{
		"Policy.limits":          {.6, limitsWhere(anyLimit)},
		"Policy.end_user_limits": {.25, limitsWhere(anyLimit)},
		"Policy.ip_limits":       {.15, limitsWhere(anyLimit)},
		"Policy.tiers": {.5, by(func(d *drawer) any {
			return when(strings.Contains(d.method, "Group"), map[string]*pb.Tier{pick(d, tiers): fill(d, &pb.Tier{}), pick(d, tiers): fill(d, &pb.Tier{})})
		})},
		"Policy.require_end_user":      {.2, nil},
		"Policy.end_users_per_group":   {.5, among(true, true, true, false)},
		"Policy.fit_output":            {.15, nil},
		"Policy.algorithm":             {.3, nil},
		"Policy.time_zone":             {.5, by(func(d *drawer) string { return pick(d, d.zones) })},
		"Policy.default_output_tokens": {.3, among[int64](0, 60, 150, 900)},
		"Policy.on_exceed": {.5, by(func(d *drawer) any {
			action := drawEnum[pb.Action](d)
			if actions[action] {
				return fallback
			}
			return action
		})},
		"Policy.on_budget_exceeded": {.4, nil},
		"Policy.max_wait_seconds":   {.2, among(0, 0.002, 30)},
		"Policy.fallback_chain": {1, from(func(d *drawer, p *pb.Policy) any {
			return when(p.OnExceed == fallback || p.OnBudgetExceeded == fallback || d.chance(.1), some(d, 4, slugs))
		})},
		"Policy.burst": {.3, from(func(d *drawer, p *pb.Policy) any {
			d.require(p, isRate)
			return fill(d, &pb.Burst{})
		})},
		"Policy.schedule": {.2, by(func(d *drawer) []*pb.ScheduleEntry { return several(d, 1+d.IntN(3), &pb.ScheduleEntry{}) })},
		"Policy.brake": {.3, from(func(d *drawer, p *pb.Policy) any {
			d.require(p, func(l *pb.Limit) bool { return l.Type == cost })
			return fill(d, &pb.Brake{})
		})},
		"Policy.alerts":      {.1, nil},
		"Alerts.webhook_url": {1, among(receiverURL)},

		"Tier.limits":            {.9, limitsWhere(anyLimit)},
		"ScheduleEntry.limits":   {.9, by((*drawer).scheduled)},
		"Brake.at_percent":       {1, among[int32](1, 10, 30, 60, 100)},
		"Brake.limits":           {1, limitsWhere(notQuota)},
		"Burst.multiplier":       {1, among(1.5, 2, 4)},
		"Burst.duration_seconds": {1, among[int32](1, 5, 90)},
		"Burst.triggers_per_day": {1, among[int32](1, 2, 5)},
		"Burst.cooldown_seconds": {.6, among[int32](1, 30, 3600)},

		"ScheduleEntry.cron": {.6, by(func(d *drawer) string {
			h := local(d.now, pick(d, d.zones)).Hour()
			return pick(d, []string{
				"* * * * 1-5", "* * * * 0,6", "0-29 * * * *", "0,59 * * * *", "* * 1,28-31 * *", "* 0 * 1-6 *", "0 0-1,22-23 * * *",
				fmt.Sprintf("0 %d * * *", h), fmt.Sprintf("0 %d-23 * * *", h/2), fmt.Sprintf("0 0-%d * * *", h),
			})
		})},
		"ScheduleEntry.from": {1, from(func(d *drawer, e *pb.ScheduleEntry) any {
			return when(e.Cron == "", pick(d, []string{timeText(d.now + d.Int64N(2*second)), timeText(d.now + d.Int64N(2)*day)[:10]}))
		})},
		"ScheduleEntry.until": {1, from(func(d *drawer, e *pb.ScheduleEntry) any {
			if date, err := time.Parse(time.DateOnly, e.From); err == nil {
				return date.AddDate(0, 0, d.IntN(2)).Format(time.DateOnly)
			}
			return when(e.Cron == "", timeText(d.now+pick(d, []int64{3 * second, 2 * minute, 5 * hour})))
		})},
	}
}

func trafficRecipes() map[string]recipe {
	leases := among[int64](1, 2, 30, 3600, 86400)
	return map[string]recipe{
		"AdmitRequest.model":             {1, among(slugs...)},
		"AdmitRequest.input_tokens":      {.95, by((*drawer).tokens)},
		"AdmitRequest.max_output_tokens": {.6, by((*drawer).tokens)},
		"AdmitRequest.end_user":          {.85, among(endUsers...)},
		"AdmitRequest.client_ip":         {.7, among(addresses...)},
		"AdmitRequest.request_id":        {.3, by(func(d *drawer) string { return fmt.Sprint("id-", d.IntN(30)) })},
		"AdmitRequest.lease_seconds":     {.6, leases},
		// A queue waits in real time, while the clock stands still.
		"AdmitRequest.max_wait_seconds": {1, from(func(d *drawer, m *pb.AdmitRequest) any { return when(d.mayQueue(m), pick(d, []float64{0, 0.002})) })},
		"AdmitRequest.read_only": {.1, from(func(d *drawer, m *pb.AdmitRequest) any {
			if d.chance(.8) {
				m.InputTokens, m.MaxOutputTokens = 0, nil
			}
			return true
		})},
		"AdmitRequest.dry_run":       {.08, nil},
		"AdmitRequest.fit_output":    {.25, nil},
		"AdmitRequest.choices":       {.25, among[int64](1, 2, 3)},
		"AdmitRequest.extras":        {.2, nil},
		"Extras.cache_write":         {.4, nil},
		"Extras.cache_write_1h":      {.3, nil},
		"Extras.audio_input":         {.3, nil},
		"Extras.audio_output":        {.3, nil},
		"BatchAdmitRequest.requests": {1, by((*drawer).batchOfAdmits)},

		"RenewRequest.reservation":       {1, by((*drawer).growing)},
		"SettleRequest.reservation":      {1, by((*drawer).reservation)},
		"RenewRequest.lease_seconds":     {.8, leases},
		"RenewRequest.max_output_tokens": {.75, from(func(d *drawer, m *pb.RenewRequest) any { return d.higher(m) })},
		"RenewRequest.input_tokens":      {.25, by(func(d *drawer) int64 { return d.tokens() + d.tokens() })},
		"RenewRequest.fit_output":        {.5, nil},
		"SettleRequest.usage":            {1, nil},
		"SettleRequest.metadata":         {.1, among(&structpb.Struct{Fields: map[string]*structpb.Value{"job": structpb.NewNumberValue(7)}})},
		"BatchSettleRequest.requests":    {1, by(func(d *drawer) []*pb.SettleRequest { return several(d, 2+d.IntN(3), &pb.SettleRequest{}) })},
		"Usage.input_tokens":             {.95, by((*drawer).tokens)},
		"Usage.output_tokens":            {1, from(func(d *drawer, u *pb.Usage) any { return when(u.InputTokens == nil || d.chance(.9), d.tokens()) })},
	}
}
