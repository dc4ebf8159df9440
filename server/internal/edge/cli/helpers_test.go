package cli_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/weir-limits/weir/server/internal/edge/cli"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// outcome is what one command line did.
type outcome struct {
	t        testing.TB
	args     []string
	code     int
	out, err string
}

// offline runs a command line as it is.
func offline(t testing.TB, stdin string, args ...string) outcome {
	var out, err strings.Builder
	root := cli.New()
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&err)
	code := cli.Run(context.Background(), root, args)
	return outcome{t, args, code, out.String(), err.String()}
}

// try runs a command line against a client's server.
func try(c *Client, args ...string) outcome {
	return offline(c.T, "", slices.Concat(args, []string{"--url", c.URL(), "--token", c.Token})...)
}

// weir runs a command line that must succeed, and returns once every replica has its effect.
func weir(w *Weir, args ...string) outcome {
	w.T.Helper()
	o := try(w.Client, args...).exits(0)
	w.B.Get("/v1/workspace")
	return o
}

// exits checks the exit code, and that standard error holds some texts.
func (o outcome) exits(code int, texts ...string) outcome {
	o.t.Helper()
	if o.code != code {
		o.t.Fatalf("weir %q exited with %d, want %d\n%s%s", o.args, o.code, code, o.out, o.err)
	}
	for _, text := range texts {
		if !strings.Contains(o.err, text) {
			o.t.Errorf("weir %q did not report %q:\n%s", o.args, text, o.err)
		}
	}
	return o
}

// shows checks that standard output holds some texts, however its columns are padded.
func (o outcome) shows(texts ...string) outcome {
	o.t.Helper()
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(o.out), " "), text) {
			o.t.Errorf("weir %q did not show %q:\n%s", o.args, text, o.out)
		}
	}
	return o
}

func (o outcome) hides(text string) outcome {
	o.t.Helper()
	if strings.Contains(o.out+o.err, text) {
		o.t.Errorf("weir %q showed %q:\n%s%s", o.args, text, o.out, o.err)
	}
	return o
}

func (o outcome) json(path string) string { return gjson.Get(o.out, path).String() }

func (o outcome) line() string { return strings.TrimSuffix(o.out, "\n") }

func file(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "weir.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// apply applies a file, and returns the keys that it minted by name.
func apply(w *Weir, path string, flags ...string) map[string]string {
	w.T.Helper()
	keys := map[string]string{}
	for _, change := range gjson.Get(weir(w, append([]string{"apply", "--json", "-f", path}, flags...)...).out, "changes.#(api_key)#").Array() {
		keys[change.Get("name").String()] = change.Get("api_key").String()
	}
	return keys
}

func prefix(key string) string { return key[:strings.Index(key, ".")] }

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
