package console_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// spendingOrg has spent $24 a day for two days, most of it in a team that has no key of its own.
func spendingOrg(t *testing.T) (w *st.Weir, key string) {
	w = embedded(t)
	w.Price(st.Model, "1000000", "0")
	named := func(name, layer string) st.M {
		return st.M{"metadata": st.M{"external_entity_id": strings.ToLower(name), "name": name, "layer": layer}}
	}
	org := w.Group(named("Acme", "org"), st.Cascading, st.Policy(st.List(st.Budget("MONTH", "240"))))
	platform, product := w.Group(named("Platform", "team"), st.Under(org)), w.Group(named("Product", "team"), st.Under(org))
	indexer := w.Key(platform, st.M{"name": "Indexer"})
	key = w.Key(w.Group(named("Assistant"+strings.Repeat("WithALongName", 5), "app"), st.Under(product)), st.M{"name": "Bot"}, st.Policy(st.List(st.RPM(2))))
	for range 4 {
		for range 3 {
			w.Settle(w.Reserve(indexer, 1), 1).Is(http.StatusOK)
		}
		w.Settle(w.Reserve(key, 1), 9).Is(http.StatusOK)
		w.Clock.Advance(12 * time.Hour)
	}
	return w, key
}

func TestSpendAndLimitsAreThreeClicksFromTheOverviewInChromium(t *testing.T) {
	w, key := spendingOrg(t)
	b := signedInBrowser(t, w.URL())

	// Who is near a limit? That takes no click, and the list is live.
	for _, text := range []string{"Acme", "$48.00 of $240.00", "Heading for $420.00", "Runs out Sat 24 Jan"} {
		b.sees("#fullest li:first-child", text)
	}
	w.Reserve(key, 0)
	b.sees("#fullest li:first-child", "Bot")

	// Who spends?
	b.click(`#spenders a[href^="/usage"]`)
	b.click(`.choices a[href*="this_month"]`)
	b.sees("tr.depth-2:nth-child(2)", "$36.00")
	b.click(`.choices a[href*="rollup=team"]`)
	b.until(`document.querySelectorAll("tbody tr").length === 2`)
	for _, text := range []string{"Product", "$36.00", "75%"} {
		b.sees("tbody tr:first-child", text)
	}

	// How large should it be?
	b.do(chromedp.Navigate(w.URL()))
	b.click(`#fullest a[href="/advice"]`)
	b.sees("#sizing", "$744.00 projected")
	b.sees("#sizing", "$1,488.00 – $2,232.00")

	b.do(chromedp.EmulateViewport(390, 800))
	for path, selector := range map[string]string{
		"/": "#spenders b, #fullest em", "/usage": "td.cost", "/usage?dim=key&by=input_tokens": "td.cost, td.input_tokens", "/limits": "#fullest em", "/advice": "#sizing td",
	} {
		b.do(chromedp.Navigate(w.URL() + path))
		b.until(`document.documentElement.scrollWidth <= 390 && [...document.querySelectorAll(".scroll")].every(e => e.scrollWidth <= e.clientWidth)`)
		b.until(`(all => all.length && all.every(e => e.offsetWidth && e.getBoundingClientRect().right <= 390))([...document.querySelectorAll(%q)])`, selector)
	}
}

func TestUsageIsSortedAndTakesDatesInAZone(t *testing.T) {
	w, key := spendingOrg(t)
	v := signedIn(w.Client)
	month := v.open("/usage?range=this_month")
	keys := month.follow("Keys").shows("tbody tr:first-child", "Bot", "Assistant", prefixOf(key), "$36.00")
	keys.follow("Requests").shows("tbody tr:first-child", "Indexer", "Platform")
	month.follow("Last month").shows("main", "No usage", "1 Dec 2025, 00:00 to 1 Jan 2026, 00:00, UTC")
	if file := month.follow("By team").follow("Download CSV").body; !strings.Contains(file, ",Product,4,0,36,") || strings.Count(file, "\n") != 3 {
		t.Errorf("the CSV is %q", file)
	}
	v.open("/usage?from=2026-01-14&to=2026-01-14").shows("tfoot", "$12.00")
	v.open("/usage?from=2026-01-14&to=2026-01-14&tz=America/New_York").shows("tfoot", "$24.00").shows("h2", "America/New_York")
	v.open("/usage?range=1h&tz=Asia/Tokyo").shows("h2", "16 Jan 2026, 20:01 to 16 Jan 2026, 21:01, Asia/Tokyo")
	for _, within := range []string{"this_month", "7d"} {
		v.open("/usage?tz=Nowhere&range="+within).shows(".problem", "The zone must be an IANA time zone")
	}
	v.open("/usage?from=2026-01-14&to=2026-01-13").shows(".problem", "From and To must be dates in order")
}
