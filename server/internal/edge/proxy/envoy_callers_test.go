//go:build integration

package proxy_test

import (
	"crypto/rand"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func TestEnvoyWithACertificateOrATokenMetersEveryKindOfCaller(t *testing.T) {
	inBothEnvoyModes(t, func(t *testing.T, mode func(envoyConfig) envoyConfig) {
		p, ca, issuer := startProvider(t), newAuthority(t), NewIssuer(t)
		w := Embedded(t, RealTime, AllowLoopback, ca.trusted, func(config *server.Config) {
			config.Envoy.Delegate, config.Envoy.ClientNames = true, []string{"envoy"}
		})
		// Only Envoy knows the first signing key, and only Weir the second.
		envoys, weirs := NewSigningKey(t), issuer.Rotate()
		if err := os.WriteFile(ca.path("jwks.json"), []byte(encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{envoys.Public()}})), 0o600); err != nil {
			t.Fatal(err)
		}
		ca.issue("envoy")
		config := mode(readEnvoyConfig(t, "certificate.yaml")).with("/etc/envoy", ca.dir).with("https://id.example.com", issuer.URL)
		byCertificate := config.between(p.URL, w.Servers[0].EnvoyURL).start("")
		byToken := config.between(p.URL, w.URL()).with(`(?s)      transport_socket:.*?(      load_assignment:)`, "$1").
			with(`(?m)^( *)envoy_grpc:`, "${1}initial_metadata: [{key: authorization, value: Bearer %ENVIRONMENT(WEIR_TOKEN)%}]\n$0").
			start(w.Write("POST", "/v1/tokens", M{"name": "envoy", "scopes": []string{"admit", "delegate"}}).Text("token"))
		signed := func(key jose.JSONWebKey, user string) string {
			return issuer.TokenBy(key, M{"sub": user, "exp": time.Now().Add(time.Hour).Unix()})
		}

		call := startClients(t, byCertificate.url, sdkPython, "testdata/litellm/clients.py")
		for _, client := range []string{"chat-stream", "messages-stream"} {
			spendADime(t, p, withADime(w), client, call)
			for _, key := range []jose.JSONWebKey{envoys, weirs} {
				a, user := withADime(w), rand.Text()
				w.Trust(issuer, M{"default_group": a.name})
				a.key = signed(key, user)
				spendADime(t, p, a, client, call)
				if rows := w.Number("SELECT count(*) FROM ledger WHERE user_id = $1 AND key_prefix = ''", user); rows != int64(len(a.charges(1))) {
					t.Errorf("%s: the user has %d rows", client, rows)
				}
			}
		}

		a, small := openAccount(w, nil), prompt(chat, 1, M{"max_tokens": 1})
		w.Trust(issuer, M{"default_group": a.name})
		for _, e := range []realEnvoy{byCertificate, byToken} {
			for _, key := range []string{a.key, signed(envoys, "ann"), signed(weirs, "ann")} {
				e.as(t, key).Do("POST", chat, small).Is(200)
			}
			// No token that is false or has expired passes for claims, and no header does.
			for _, token := range []string{signed(NewSigningKey(t), "ann"), issuer.TokenBy(envoys, M{"exp": 1000})} {
				e.as(t, token).Do("POST", chat, small).Is(401, "error.code", "invalid_api_key")
			}
			claims := encode(M{"iss": issuer.URL, "aud": Audience, "sub": "ann"})
			e.as(t, "").Do("POST", chat, small, "Weir", claims, "envoy.filters.http.jwt_authn", `{"weir":`+claims+`}`).Is(401, "error.code", "invalid_api_key")
		}
		if jobs, bill := p.take(); len(jobs) != 6 || costOf(a.charges(6)...) != bill {
			t.Errorf("%d requests were billed %d, and charged %d", len(jobs), bill, costOf(a.charges(6)...))
		}
	})
}

func TestEnvoysGuideWorks(t *testing.T) {
	t.Parallel()
	guide, err := os.ReadFile("../../../../docs/envoy.md")
	if err != nil {
		t.Fatal(err)
	}
	w, dir, port := Embedded(t), t.TempDir(), strconv.Itoa(testenv.FreePort())
	config, file := shippedEnvoy(w, startModelServer(t).URL).with("port_value: 10000", "port_value: "+port), filepath.Join(dir, "server/deploy/envoy/envoy.yaml")
	if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o700), os.WriteFile(file, []byte(config.text), 0o600)); err != nil {
		t.Fatal(err)
	}
	script := withCommandLine(t)
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(guide), -1) {
		script += strings.ReplaceAll(block[1], "10000", port)
	}
	shell := exec.CommandContext(t.Context(), "bash", "-ec", script)
	shell.Dir, shell.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "WEIR_URL=" + w.URL(), "WEIR_TOKEN=" + Token}
	// If a command fails, Envoy is still running in the shell's group.
	shell.SysProcAttr, shell.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	out, err := shell.CombinedOutput()
	if shell.Process != nil {
		_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL)
	}
	if (err != nil && !errors.Is(err, exec.ErrWaitDelay)) || !strings.Contains(string(out), wholeReplies[chat]) {
		t.Fatalf("%v\n%s", err, out)
	}
	if !regexp.MustCompile(`settled +storefront .* 7 +3 +\$0.000066`).Match(out) {
		t.Errorf("the ledger lacks the request:\n%s", out)
	}
}
