//go:build integration

package blackbox

import (
	"encoding/base64"
	"net/url"
	"os/exec"
	"strconv"
	"sync"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// startProvider runs oidc-provider on a port of loopback, and returns its client and a function that stops it.
func startProvider(t *testing.T, port string) (provider *Client, stop func()) {
	node := exec.Command("node", "../testenv/testdata/oidc/access-tokens.js", port)
	node.Stderr = t.Output()
	input, err := node.StdinPipe()
	check(t, err)
	check(t, node.Start())
	stop = sync.OnceFunc(func() {
		_ = input.Close()
		_ = node.Wait()
	})
	t.Cleanup(stop)
	provider = Remote(t, "http://127.0.0.1:"+port).As("")
	Eventually(t, "the provider answers", func() bool {
		_, err := provider.Try(t.Context(), "GET", "/jwks", nil)
		return err == nil
	})
	return provider, stop
}

func accessToken(provider *Client, client, audience string) string {
	return provider.Do("POST", "/token", url.Values{"grant_type": {"client_credentials"}, "resource": {audience}}.Encode(),
		"Content-Type", "application/x-www-form-urlencoded", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(client+":secret"))).
		Is(200).Text("access_token")
}

func TestARealProvidersTokensWorkThroughAnOutageAndANewKey(t *testing.T) {
	const audience = "https://llm.example.com"
	w, port := Shared(t, AllowLoopback), strconv.Itoa(testenv.FreePort())
	provider, stop := startProvider(t, port)
	ml, eng := w.Group(Policy(List(TPM(100)))), w.Group()
	w.Write("PUT", corp, M{"issuer": provider.URL(), "audiences": []string{audience}, "groups_claim": "directory.groups", "mappings": mapping("/eng/ml", ml, "/eng", eng)["mappings"]})
	first, spare := accessToken(provider, "trainer", audience), accessToken(provider, "trainer", audience)

	w.B.Settle(w.Admit(first, 50).Is(200, "group_id", ml).Text("reservation"), 100).Is(200)
	equal(t, "the trainer's tokens", w.Number("SELECT input_tokens FROM ledger WHERE group_id = $1 AND user_id = 'trainer'", ml), 100)
	w.B.Admit(first, 1).Is(429, scopeID, ml)
	w.Admit(accessToken(provider, "visitor", audience), 1).Is(403, code, "unknown_group")
	w.Admit(accessToken(provider, "trainer", "https://other.example.com"), 1).Is(401)

	stop()
	w.Clock.Advance(2 * time.Minute)
	w.Admit(spare, 1).Is(200)

	provider, _ = startProvider(t, port)
	rotated := accessToken(provider, "trainer", audience)
	w.Admit(rotated, 1).Is(200, "group_id", ml)
	w.Admit(first, 1).Is(401)
	w.Clock.Set(time.Now().Add(2 * time.Hour).Format(time.RFC3339))
	w.Admit(rotated, 1).Is(401, message, "The token has expired.")
}
