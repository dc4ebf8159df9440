package blackbox

import (
	"net/http"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAnHourlyQuotaIsSizedByTheHoursOfItsZone(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	hourly := List(Limit("TOKEN", "HOUR", 100))
	group := w.Group(Policy(hourly, M{"end_user_limits": hourly, "time_zone": "Asia/Kolkata"}))
	key := w.Key(group)
	// The last two share an hour in Kolkata, and the first two one in UTC.
	for i, at := range []string{"12:20", "12:40", "13:20"} {
		w.Clock.Set("2026-01-14T" + at + ":00Z")
		spend(w.Client, key, 10*int64(i+1), M{"end_user": at})
	}
	w.Get(reports+"recommendations?group_id="+group+"&start_time=2025-01-01T00:00:00Z").Has("items.#.peak", []int{50, 30}, "items.0.peak_exact", true)
	series := reports + "timeseries?step_seconds=3600&end_time=2026-01-14T14:00:00Z&group_id=" + group
	w.Get(series+"&start_time=2026-01-14T12:00:00Z").Has("points.#.utilization", []float64{0.2, 0.5})
	w.Get(series+"&start_time=2026-01-10T12:00:00Z").Has("points.96.utilization", 0.3, "points.97.utilization", 0.3)
}

func TestCreditHasNoRecommendedSizeAndIsMeasuredAgainstItsGrants(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Price(Model, "1000", "1000")
	group := w.Group(Policy(List(Budget("TOTAL", "0"))))
	series := reports + "timeseries?step_seconds=3600&start_time=2026-01-14T13:00:00Z&end_time=2026-01-14T14:00:00Z&group_id=" + group
	if share := w.Get(series).Is(http.StatusOK).Get("points.0.utilization"); share.Value() != nil {
		t.Errorf("%s of nothing is used", share)
	}
	grant(w.Client, "paid", "COST", "TOTAL", M{"group_id": group, "usd": "4"}).Is(http.StatusOK)
	spend(w.Client, w.Key(group), 1000)
	w.Clock.Set("2026-01-14T14:00:00Z")
	w.Get(series).Has("points.0.utilization", 0.25)
	if advice := w.Get(reports+"recommendations?group_id="+group).Has("items.0.verdict", "never_fires"); advice.Get("items.0.recommended_min_usd").Value() != nil {
		t.Errorf("credit has a recommended size: %s", advice.Raw)
	}
}
