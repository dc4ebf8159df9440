package blackbox

import (
	"testing"
	"time"
)

// BenchmarkReports times each report over REST, on a month of traffic in a private PostgreSQL. Its
// metric x-scan is how many times quicker that is than one plain sum of the month's rows. first-ms is
// the first call, which finds nothing remembered, and search-s how long advice took to become final.
func BenchmarkReports(b *testing.B) {
	w := startBusyMonth(b)
	root, team := w.roots[0], w.teams[0]
	const month = "start_time=2026-01-01T00:00:00Z"
	const plainSum = "SELECT count(*), sum(input_tokens), sum(output_tokens), sum(cost_nanos) FROM ledger"
	w.Get(reports+"usage?"+month).Has("total.requests", *ledgerRows, "total.input_tokens", w.Number("SELECT sum(input_tokens) FROM ledger"))
	// This rebuilds the quotas, and brings the roll-ups into the page cache.
	w.Get(reports + "counters?limit=1000")
	w.exec("SELECT sum(requests) FROM ledger_rollups")
	var scan time.Duration
	b.Run("plain_scan", func(b *testing.B) {
		for b.Loop() {
			w.exec(plainSum)
		}
		scan = b.Elapsed() / time.Duration(b.N)
	})
	const kathmandu = "&time_zone=Asia/Kathmandu"
	for _, report := range [][2]string{
		{"month_of_a_key", "usage?dim=key&key=" + w.keys[0] + "&" + month},
		{"month_of_an_end_user", "usage?dim=end_user&end_user=user-7&" + month},
		{"month_of_a_subtree", "usage?group_id=" + root + "&" + month},
		{"odd_range_of_an_end_user", "usage?dim=end_user&end_user=user-7&start_time=2026-01-01T05:43:21Z"},
		{"tree_of_a_month", "usage?tree=true&by=cost&period=this_month" + kathmandu},
		{"keys_of_a_month", "usage?dim=key&by=cost&period=this_month" + kathmandu},
		{"end_users_of_a_month", "usage?dim=end_user&by=cost&period=this_month" + kathmandu},
		{"end_users_of_some_dates", "usage?dim=end_user&by=cost&period=2026-01-05/2026-01-25" + kathmandu},
		{"series_of_a_day", "timeseries"},
		{"series_of_a_month", "timeseries?" + month},
		{"series_of_a_key", "timeseries?key=" + w.keys[0] + "&" + month},
		{"series_of_an_end_users_week", "timeseries?end_user=user-7&start_time=2026-01-25T00:00:00Z&step_seconds=86400"},
		{"top_keys_of_a_day", "topn"},
		{"top_keys_of_a_month", "topn?by=cost&" + month},
		{"top_end_users_of_a_month", "topn?by=cost&dim=end_user&" + month},
		{"events", "events?" + month},
		{"fullest_6", "fullest?n=6"},
		{"fullest_50", "fullest?n=50"},
		{"recommendations_of_a_group", "recommendations?group_id=" + team},
		{"recommendations_100", "recommendations"},
	} {
		b.Run(report[0], func(b *testing.B) {
			began := time.Now()
			reply := w.Get(reports + report[1])
			first, final := time.Since(began), time.Duration(0)
			for reply.Get(`items.#(basis=="upper_bound")`).Exists() {
				time.Sleep(time.Second)
				reply, final = w.Get(reports+report[1]), time.Since(began)
			}
			for b.Loop() {
				w.Get(reports + report[1])
			}
			b.ReportMetric(float64(scan)*float64(b.N)/float64(b.Elapsed()), "x-scan")
			if b.ReportMetric(float64(first.Milliseconds()), "first-ms"); final > 0 {
				b.ReportMetric(final.Seconds(), "search-s")
			}
		})
	}
}
