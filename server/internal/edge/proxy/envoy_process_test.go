//go:build integration

package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const envoyFolder = "../../../deploy/envoy/"

// An envoyConfig is the text of one of the configurations that Weir ships.
type envoyConfig struct {
	t    testing.TB
	text string
}

func portOf(url string) string { return url[strings.LastIndexByte(url, ':')+1:] }

func readEnvoyConfig(t testing.TB, file string) envoyConfig {
	text, err := os.ReadFile(envoyFolder + file)
	if err != nil {
		t.Fatal(err)
	}
	return envoyConfig{t, string(text)}
}

// with replaces what a regular expression matches, which must be something.
func (c envoyConfig) with(pattern, replacement string) envoyConfig {
	found := regexp.MustCompile(pattern)
	if !found.MatchString(c.text) {
		c.t.Fatalf("the configuration has no %s", pattern)
	}
	c.text = found.ReplaceAllString(c.text, replacement)
	return c
}

// between points the configuration at an upstream and at replicas of Weir.
func (c envoyConfig) between(upstream string, replicas ...string) envoyConfig {
	var endpoints string
	for _, url := range replicas {
		endpoints += "${1}" + portOf(url) + "${2}"
	}
	return c.with(`port_value: 8000\b`, "port_value: "+portOf(upstream)).with(`(?m)^(.*port_value: )(?:8080|8443)(}.*\n)`, endpoints)
}

func shippedEnvoy(w *Weir, upstream string) envoyConfig {
	var replicas []string
	for _, s := range w.Servers {
		replicas = append(replicas, s.URL)
	}
	return readEnvoyConfig(w.T, "envoy.yaml").between(upstream, replicas...)
}

func (c envoyConfig) buffered() envoyConfig {
	return c.with("request_body_mode: .*", "request_body_mode: BUFFERED").with("response_body_mode: .*", "response_body_mode: STREAMED").
		with("per_connection_buffer_limit_bytes: .*", "per_connection_buffer_limit_bytes: 33554432")
}

// inBothEnvoyModes runs a test on a configuration as it is, and with buffered requests.
func inBothEnvoyModes(t *testing.T, test func(t *testing.T, mode func(envoyConfig) envoyConfig)) {
	t.Parallel()
	for name, mode := range map[string]func(envoyConfig) envoyConfig{"duplex": func(c envoyConfig) envoyConfig { return c }, "buffered": envoyConfig.buffered} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

// A realEnvoy is a running Envoy.
type realEnvoy struct{ url, admin string }

// start runs Envoy with a token, on a port of its own choice, and returns once it is ready.
func (c envoyConfig) start(token string) realEnvoy {
	running := testenv.StartEnvoy(c.t, c.with("port_value: 10000", "port_value: 0").text, "WEIR_TOKEN="+token, "UPSTREAM_API_KEY="+upstreamKey)
	e := realEnvoy{admin: running.URL()}
	e.url = fmt.Sprint("http://127.0.0.1:", gjson.Get(e.ask("/listeners?format=json"), "listener_statuses.0.local_address.socket_address.port_value"))
	return e
}

// ask returns a page of Envoy's administration, or "".
func (e realEnvoy) ask(path string) string {
	reply, err := http.Get(e.admin + path)
	if err != nil {
		return ""
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	return string(text)
}

// serving returns an account whose requests go through this Envoy.
func (e realEnvoy) serving(a account) account {
	a.via = e.url
	return a
}

func (e realEnvoy) as(t testing.TB, key string) *Client { return Remote(t, e.url).As(key) }
