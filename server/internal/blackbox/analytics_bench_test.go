package blackbox

import (
	"testing"
	"time"
)

// BenchmarkReports times each report over REST, on a month of traffic in a private PostgreSQL. Its
// metric x-scan is how many times quicker that is than one plain sum of the month's rows.
func BenchmarkReports(b *testing.B) {
	w := startBusyMonth(b)
	root, team := w.roots[0], w.teams[0]
	const month = "start_time=2026-01-01T00:00:00Z"
	const plainSum = "SELECT count(*), sum(input_tokens), sum(output_tokens), sum(cost_nanos) FROM ledger"
	w.Get(reports+"usage?"+month).Has("total.requests", *ledgerRows, "total.input_tokens", w.Number("SELECT sum(input_tokens) FROM ledger"))
	var scan time.Duration
	b.Run("plain_scan", func(b *testing.B) {
		for b.Loop() {
			w.exec(plainSum)
		}
		scan = b.Elapsed() / time.Duration(b.N)
	})
	for _, report := range [][2]string{
		{"month_of_a_key", "usage?dim=key&key=" + w.keys[0] + "&" + month},
		{"month_of_an_end_user", "usage?dim=end_user&end_user=user-7&" + month},
		{"month_of_a_subtree", "usage?group_id=" + root + "&" + month},
		{"odd_range_of_an_end_user", "usage?dim=end_user&end_user=user-7&start_time=2026-01-01T05:43:21Z"},
		{"series_of_a_day", "timeseries"},
		{"series_of_a_month", "timeseries?" + month},
		{"series_of_a_key", "timeseries?key=" + w.keys[0] + "&" + month},
		{"top_keys_of_a_day", "topn"},
		{"top_keys_of_a_month", "topn?by=cost&" + month},
		{"top_end_users_of_a_month", "topn?by=cost&dim=end_user&" + month},
		{"events", "events?" + month},
		{"recommendations_of_a_group", "recommendations?group_id=" + team},
		{"recommendations_100", "recommendations"},
	} {
		b.Run(report[0], func(b *testing.B) {
			for b.Loop() {
				w.Get(reports + report[1])
			}
			b.ReportMetric(float64(scan)*float64(b.N)/float64(b.Elapsed()), "x-scan")
		})
	}
}
