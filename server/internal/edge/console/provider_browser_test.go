//go:build integration

package console_test

import (
	"bufio"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/weir-limits/weir/server/internal/server"
	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// startProvider runs oidc-provider, and returns its URL.
func startProvider(t *testing.T, redirectURI string) string {
	node := exec.Command("node", "../../test/testenv/testdata/oidc/sign-in.mjs", st.ClientID, st.ClientSecret, redirectURI)
	node.Stderr = t.Output()
	input, _ := node.StdinPipe()
	output, _ := node.StdoutPipe()
	if err := node.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = input.Close(), node.Wait() })
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if strings.HasPrefix(lines.Text(), "http://") {
			return lines.Text()
		}
	}
	t.Fatal("the provider did not start; make integration-sign-in installs it")
	return ""
}

func TestTeamLeadSignsInThroughARealProviderAndSeesOneTeam(t *testing.T) {
	w := st.Shared(t, func(config *server.Config) { config.WebhookAllow = []string{"127.0.0.2/32"} })
	team := st.NewTeam(w, "CASCADING")
	// Each sign-in ends on another replica than it began on.
	balancer := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		replica := w.URL()
		if strings.HasSuffix(r.In.URL.Path, "/callback") {
			replica = w.B.URL()
		}
		to, _ := url.Parse(replica)
		r.SetURL(to)
		r.Out.Host = r.In.Host
	}})
	t.Cleanup(balancer.Close)
	rules := st.List(st.M{"value": "support-leads", "scopes": []string{"manage", "read"}, "group": team.Top.External})
	w.SignInAt(startProvider(t, balancer.URL+callback), rules, st.M{"oauth_scopes": []string{"email", "groups"}}).Is(http.StatusOK)
	logIn := func(name string) *browser {
		b := startBrowser(t)
		b.do(chromedp.Navigate(balancer.URL + "/groups"))
		b.click("a.button.primary")
		b.sees("h1", "Company login")
		b.fill("login", name+kb.Enter)
		return b
	}

	b := logIn("lee")
	b.sees(".account", "lee@example.com")
	b.sees("main", "3 groups in "+team.Top.External)
	b.until(`!document.body.innerHTML.includes(%q) && !document.querySelector('a[href="/users"]')`, st.Mark)
	b.do(chromedp.Navigate(balancer.URL + "/group?id=" + team.Outside[1].Group))
	b.sees("[role=alert]", "No such group")
	b.do(chromedp.Navigate(balancer.URL + "/group/pause?id=" + team.Child.Group))
	b.click("main button.danger")
	b.sees("h1", "paused")
	w.Get("/v1/audit-log").Has("items.0.actor", "person:lee@example.com", "items.0.id", team.Child.Group)
	b.click("[aria-label='Sign out']")
	b.sees("h1", "Sign in")

	logIn("sam").sees("[role=alert]", "sam@example.com give no access")
}
