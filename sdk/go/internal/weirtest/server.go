// Package weirtest runs a real Weir server for the SDK's tests, and makes faults in front of it.
package weirtest

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

const adminToken = "an-admin-token-for-tests"

var (
	// server starts on first use, so that fuzz workers and tests of pure code do without it.
	server = sync.OnceValues(start)
	stop   = func() {}
	// Binary is the path of the server's program. [New] builds one if WEIR_BIN names none.
	Binary = os.Getenv("WEIR_BIN")
)

// Main runs a package's tests, and then stops the server if they started it.
func Main(m *testing.M) {
	code := m.Run()
	stop()
	os.Exit(code)
}

// start runs $WEIR_BIN, or else a fresh build, and returns its URL.
func start() (string, error) {
	dir, err := os.MkdirTemp("", "weirtest")
	if err != nil {
		return "", err
	}
	stop = func() { _ = os.RemoveAll(dir) }
	if Binary == "" {
		Binary = filepath.Join(dir, "weir")
		if out, err := exec.Command("go", "build", "-o", Binary, "github.com/weir-limits/weir/server/cmd/weir").CombinedOutput(); err != nil {
			return "", fmt.Errorf("building the server: %w\n%s", err, out)
		}
	}
	cmd := exec.Command(Binary, "serve", "--listen", "127.0.0.1:0", "--data", filepath.Join(dir, "data"))
	cmd.Env = []string{"WEIR_ADMIN_TOKEN=" + adminToken}
	cmd.Stderr = os.Stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}
	if err := cmd.Start(); err != nil {
		return "", err
	}
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = os.RemoveAll(dir)
	}
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if url, ok := strings.CutPrefix(lines.Text(), "Weir is listening on "); ok {
			return url, nil
		}
	}
	return "", errors.New("the server ended before it listened")
}

// Workspace is a fresh workspace with one group and one key.
type Workspace struct {
	URL, Token, GroupID, Key string

	t testing.TB
}

// New makes a workspace whose group has the given policy and models, both as JSON. Without models it
// may call acme/chat.
func New(t testing.TB, policy, models string) *Workspace {
	t.Helper()
	url, err := server()
	if err != nil {
		t.Fatal(err)
	}
	if models == "" {
		models = `[{"slug": "acme/chat"}]`
	}
	var reply struct {
		ID, Token string
		Key       string `json:"api_key"`
	}
	w := &Workspace{URL: url, Token: adminToken, t: t}
	w.Call("POST", "/v1/workspaces", `{"name": "`+strings.ToLower(rand.Text())+`"}`, &reply)
	w.Token = reply.Token
	w.Call("POST", "/v1/gateway/groups", `{"metadata": {"external_entity_id": "tenant"}, "hierarchy": {}, "models": `+models+`, "policy": `+policy+`}`, &reply)
	w.GroupID = reply.ID
	w.Call("POST", "/v1/gateway/groups/"+w.GroupID+"/api_keys", `{}`, &reply)
	w.Key = reply.Key
	return w
}

// Call makes a REST call that must succeed, and decodes its reply.
func (w *Workspace) Call(method, path, body string, reply any) {
	w.t.Helper()
	request, err := http.NewRequest(method, w.URL+path, strings.NewReader(body))
	if err != nil {
		w.t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+w.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		w.t.Fatal(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		w.t.Fatalf("%s %s: %s, %v: %s", method, path, response.Status, err, bytes.TrimSpace(data))
	}
	if err := json.Unmarshal(data, reply); err != nil {
		w.t.Fatal(err)
	}
}

// Used returns what each of the group's counters holds, by name.
func (w *Workspace) Used() map[string]int64 {
	w.t.Helper()
	var page struct {
		Items []struct {
			Counter string
			Used    int64
		}
	}
	w.Call("GET", "/v1/rate-limits/counters?group_id="+w.GroupID, "", &page)
	used := map[string]int64{}
	for _, item := range page.Items {
		used[item.Counter] = item.Used
	}
	return used
}

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}
