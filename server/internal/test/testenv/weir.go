package testenv

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// ReleasedCommit is the last release, whose data, clients and packages today's Weir must take over from.
const ReleasedCommit = "345d7085365a9c62fa40a70f7aae5f5404edc675"

// StartWeir runs "weir serve" from a binary, with more arguments. Its folder for embedded mode
// outlasts a restart.
func StartWeir(t testing.TB, binary string, args ...string) *Server {
	t.Helper()
	p, err := RunWeir(binary, args...)
	return adopt(t, p, err)
}

// RunWeir is StartWeir for a caller that expects an error, or starts several at once.
func RunWeir(binary string, args ...string) (*Process, error) {
	p, err := newProcess("serve", "")
	if err != nil {
		return nil, err
	}
	p.stopSignal, p.killSignal = syscall.SIGTERM, syscall.SIGKILL
	p.command = func() *exec.Cmd {
		cmd := commandAs(nil, binary, append([]string{"serve", "--listen", p.addr()}, args...)...)
		cmd.Env = slices.DeleteFunc(cmd.Env, func(variable string) bool { return strings.HasPrefix(variable, "WEIR_") })
		return cmd
	}
	p.ready = func() bool { return strings.Contains(p.Log(), "Weir is listening on") }
	if err := p.startOnFreePort(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.url = "http://" + p.addr()
	return p, nil
}

// Log returns what the server has written since it last started.
func (p *Process) Log() string {
	text, _ := os.ReadFile(filepath.Join(p.dir, "server.log"))
	return string(text)
}

// Log returns what the server has written since it last started.
func (s *Server) Log() string { return s.p.Log() }

// PID returns the id of the server's process.
func (s *Server) PID() int { return s.p.pid }

// ExitError says how a server that has been stopped ended.
func (s *Server) ExitError() error { return s.p.exitErr }
