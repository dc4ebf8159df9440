package blackbox

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// BenchmarkReports times each report over REST, and whole pages of the console, on a month of traffic in a private
// PostgreSQL. Its metric x-scan is how many times quicker that is than one plain sum of the month's rows. first-ms is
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
	// timed runs a call that reports whether its answer is final.
	timed := func(name string, call func() bool) {
		b.Run(name, func(b *testing.B) {
			began := time.Now()
			done := call()
			first, final := time.Since(began), time.Duration(0)
			for !done {
				time.Sleep(time.Second)
				done, final = call(), time.Since(began)
			}
			for b.Loop() {
				call()
			}
			b.ReportMetric(float64(scan)*float64(b.N)/float64(b.Elapsed()), "x-scan")
			if b.ReportMetric(float64(first.Milliseconds()), "first-ms"); final > 0 {
				b.ReportMetric(final.Seconds(), "search-s")
			}
		})
	}
	// The first key calls model-1 and model-2.
	keyAndModel := "key=" + w.keys[0] + "&model=model-"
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
		{"requests_of_a_key_and_its_model", "requests?" + keyAndModel + "1"},
		{"requests_of_a_key_and_another_model", "requests?" + keyAndModel + "4"},
		{"fullest_6", "fullest?n=6"},
		{"fullest_50", "fullest?n=50"},
		{"recommendations_of_a_group", "recommendations?group_id=" + team},
		{"recommendations_100", "recommendations"},
	} {
		timed(report[0], func() bool { return !w.Get(reports + report[1]).Get(`items.#(basis=="upper_bound")`).Exists() })
	}
	timed("last_use_of_100_keys", func() bool {
		w.Do(http.MethodPost, "/v1/gateway/api_keys/search", M{"limit": 100}).Is(http.StatusOK, "items.#", 100)
		return true
	})
	open := consoleOf(b, w.Weir)
	for _, page := range [][2]string{
		{"overview_of_a_day", "/"},
		{"overview_of_a_month", "/?range=30d"},
		{"overview_of_end_users", "/?range=30d&dim=end_user"},
		{"usage_tree", "/usage?range=this_month"},
		{"usage_of_end_users", "/usage?range=30d&dim=end_user"},
		{"group", "/group?range=30d&id=" + w.teams[len(w.teams)-1]},
		{"key", "/key?range=30d&id=" + w.keys[0]},
		{"end_user", "/end-user?range=30d&id=user-0&group=" + team},
		{"keys", "/keys"},
		{"requests", "/requests"},
		{"limits", "/limits"},
	} {
		timed("page_"+page[0], func() bool { return !strings.Contains(open(page[1]), "Still searching") })
	}
}

// consoleOf signs in to the console, and returns a function that loads a page in which no panel has failed.
func consoleOf(b *testing.B, w *Weir) (open func(path string) string) {
	jar, _ := cookiejar.New(nil)
	browser := &http.Client{Jar: jar, Transport: w.HTTP().Transport}
	send := func(method, path string, form url.Values) string {
		request, _ := http.NewRequestWithContext(b.Context(), method, w.URL()+path, strings.NewReader(form.Encode()))
		response, err := browser.Do(request)
		if err != nil {
			b.Fatal(err)
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if err != nil || response.StatusCode != http.StatusOK || strings.Contains(string(body), "try again.") {
			b.Errorf("%s: status %d, %v: %s", response.Request.URL, response.StatusCode, err, body)
		}
		return string(body)
	}
	open = func(path string) string { return send(http.MethodGet, path, nil) }
	csrf := regexp.MustCompile(`name="_csrf" value="([^"]+)"`).FindStringSubmatch(open("/sign-in"))[1]
	if page := send(http.MethodPost, "/sign-in?next=/tokens", url.Values{"_csrf": {csrf}, "token": {w.Token}}); !strings.Contains(page, "/sign-out") {
		b.Fatal("signing in failed")
	}
	return open
}
