package console_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// browser is a tab of headless Chromium.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) *browser {
	var program string
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if program, _ = exec.LookPath(name); program != "" {
			break
		}
	}
	if program == "" {
		t.Fatal("Chromium is not on PATH; .ci/install chromium installs it")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(program), chromedp.WindowSize(1280, 900), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(2*time.Minute), chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		// The browser has no business with any host but the test's servers.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 127.0.0.2"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, stopWaiting := context.WithTimeout(context.Background(), 5*time.Minute)
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stopBrowser(); stopWaiting() })
	return &browser{t, ctx}
}

// signedInBrowser opens a page of the console, and signs in there as the operator.
func signedInBrowser(t *testing.T, url string) *browser {
	t.Helper()
	b := startBrowser(t)
	b.do(chromedp.Navigate(url))
	b.fill("token", st.Token+kb.Enter)
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// until waits for a condition in a page that has loaded. The page may be replaced meanwhile.
func (b *browser) until(condition string, args ...any) {
	b.t.Helper()
	condition = fmt.Sprintf(condition, args...)
	st.Eventually(b.t, condition, func() bool {
		holds, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](`document.readyState === "complete" && Boolean(`+condition+`)`))
		return holds
	})
}

func (b *browser) sees(selector, text string) {
	b.t.Helper()
	b.until(`[...document.querySelectorAll(%q)].some(e => e.innerText.includes(%q))`, selector, text)
}

func (b *browser) click(selector string) {
	b.t.Helper()
	// In the middle of the window nothing lies under the form's fixed footer.
	b.until(`(e => (e.scrollIntoView({block: "center"}), e.checkVisibility()))(document.querySelector(%q))`, selector)
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// fill types over an input's text.
func (b *browser) fill(name, text string) {
	b.t.Helper()
	b.until(`(input => (input.focus(), input.select(), input === document.activeElement))(document.getElementsByName(%q)[0])`, name)
	b.do(chromedp.KeyEvent(text))
}

func TestOperatorFindsAndRaisesALimitInChromium(t *testing.T) {
	w := embedded(t)
	b := signedInBrowser(t, w.URL())
	b.sees("h1", "Welcome to Weir")
	b.until(`document.cookie === ""`)
	b.do(chromedp.KeyEvent(kb.Tab))
	b.until(`(e => e.innerText === "Skip to content" && e.offsetWidth > 50 && getComputedStyle(e).outlineWidth === "2px")(document.activeElement)`)
	b.do(chromedp.KeyEvent("/"))
	b.until(`document.activeElement.id === "find"`)
	b.until(`(window.before = getComputedStyle(document.body).backgroundColor)`)
	b.click("[data-switch-theme]")
	b.until(`getComputedStyle(document.body).backgroundColor !== before`)

	const threshold = "models[0].rate_limits[0].threshold"
	b.click(`a[href="/group/new"]`)
	b.fill("metadata.name", markup)
	b.fill("metadata.external_entity_id", "acme")
	b.fill("models[0].slug", st.Model)
	b.click(`[value="add models[0].rate_limits rate"]`)
	b.until(`document.activeElement.name === %q`, threshold)
	b.fill(threshold, "0"+kb.Enter)
	b.sees(".limit .problem", "Must be from 1")
	b.until(`document.activeElement.name === %q`, threshold)
	b.fill(threshold, "3"+kb.Enter)
	b.sees("h1", markup)
	b.until(`document.documentElement.dataset.theme`)

	b.click(`a[href^="/key/new"]`)
	b.fill("name", "Production"+kb.Enter)
	b.sees("#secret", "wk_")
	key, err := chromedp.Run(b.ctx, chromedp.Text(chromedp.CSS("#secret")))
	if err != nil {
		t.Fatal(err)
	}
	// A reload neither shows the secret again nor mints another key.
	b.do(chromedp.Reload())
	b.sees("h1", "Production")
	b.until(`!document.body.innerHTML.includes(%q)`, key)
	b.click(`.crumbs a:last-child`)
	b.until(`document.querySelectorAll("#keys li").length === 1`)
	b.sees(".gauge.ok", "0 of 3")

	// The bar fills without a reload.
	caller := st.M{"end_user": formula}
	if passed := w.Passes(4, key, 10, caller); passed != 3 {
		t.Fatalf("%d of 4 requests passed a limit of 3", passed)
	}
	b.sees(".gauge.full", "3 of 3")
	b.until(`(bar => bar.firstChild.getBoundingClientRect().width / bar.getBoundingClientRect().width > 0.99)(document.querySelector(".gauge .bar"))`)
	awaitDenials(w, 1)
	b.do(chromedp.Reload())
	for _, text := range []string{"Denial", "rpm of 3", markup, formula} {
		b.sees("#events", text)
	}
	b.until(`!document.querySelector("main img")`)

	b.click(`.actions a[href^="/group/edit"]`)
	b.fill(threshold, "10")
	b.click("#save")
	b.sees("[role=status]", "Saved")
	w.Settle(w.Reserve(key, 10, caller), 10).Is(http.StatusOK)
	b.sees(".gauge.ok", "4 of 10")

	b.click(`.rail a[href="/usage"]`)
	b.click(`.choices a[href*="dim=end_user"]`)
	b.sees("tbody", formula)
	file, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`fetch(document.querySelector("[download]").href).then(r => r.text())`, chromedp.EvalAwaitPromise))
	if err != nil || !strings.Contains(file, "\n\"'"+formula+`"`) {
		t.Errorf("the CSV is %q: %v", file, err)
	}

	// No page is wider than a phone, whatever a group is called.
	b.do(chromedp.EmulateViewport(375, 700))
	group := w.Get(st.Groups).Text("items.0.id")
	for _, path := range []string{"/", "/groups", "/group?id=" + group, "/group/edit?id=" + group} {
		b.do(chromedp.Navigate(w.URL() + path))
		b.until(`document.documentElement.scrollWidth <= 375`)
	}
}
