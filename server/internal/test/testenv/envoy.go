package testenv

import (
	"fmt"
	"net/http"
	"os/exec"
	"syscall"
	"testing"
)

// StartEnvoy runs Envoy with a configuration in YAML and only these variables, and returns once it is
// ready. The server's URL is that of its administration.
func StartEnvoy(t testing.TB, config string, env ...string) *Server {
	t.Helper()
	binary, err := exec.LookPath("envoy")
	if err != nil {
		t.Fatal("envoy is not installed; `make integration` installs it")
	}
	p, err := newProcess("envoy", "")
	must(t, err)
	p.stopSignal, p.killSignal = syscall.SIGTERM, syscall.SIGKILL
	p.command = func() *exec.Cmd {
		p.url = "http://" + p.addr()
		admin := fmt.Sprintf("\nadmin: {address: {socket_address: {address: 127.0.0.1, port_value: %d}}}\n", p.port)
		cmd := exec.Command(binary, "--config-yaml", config+admin, "--concurrency", "1", "--disable-hot-restart", "--log-level", "warn")
		cmd.Env, cmd.SysProcAttr = env, &syscall.SysProcAttr{}
		return cmd
	}
	p.ready = func() bool {
		reply, err := http.Get(p.url + "/ready")
		if err != nil {
			return false
		}
		defer reply.Body.Close()
		return reply.StatusCode == http.StatusOK && reply.Header.Get("Server") == "envoy"
	}
	s := adopt(t, p, p.startOnFreePort())
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("Envoy's log:\n%s", p.Log())
		}
	})
	return s
}
