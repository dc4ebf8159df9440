//go:build integration

package shipping

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

// checkout returns the absolute path of a file of this repository.
func checkout(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join("../../../..", name))
	check(t, err)
	return path
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

// example returns the first block of a page that is in a language and holds some text.
func example(t *testing.T, page, language, holding string) string {
	t.Helper()
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(read(t, checkout(t, page)), -1) {
		if strings.Contains(block[1], holding) {
			return block[1]
		}
	}
	t.Fatalf("%s has no %s block with %q", page, language, holding)
	return ""
}

// A shell runs scripts in a folder. What one script exports, the next one has.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T, dir string, env ...string) *shell {
	inherited := slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "WEIR_") || strings.HasPrefix(variable, "MAKE")
	})
	return &shell{t, dir, append(inherited, env...)}
}

func (s *shell) command(script string) *exec.Cmd {
	command := exec.Command("bash", "-e", "-o", "pipefail", "-c", script)
	command.Dir, command.Env = s.dir, s.env
	return command
}

// run returns all that a script prints, and fails the test if the script fails.
func (s *shell) run(script string) string {
	s.t.Helper()
	exported := filepath.Join(s.t.TempDir(), "exported")
	output, err := s.command(script + "\nenv -0 >'" + exported + "'").CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s\n%v:\n%s", script, err, output)
	}
	s.env = strings.Split(strings.TrimSuffix(read(s.t, exported), "\x00"), "\x00")
	return strings.TrimSpace(string(output))
}

// refuses returns all that a command prints, and fails the test unless the command fails.
func refuses(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	output, err := command.CombinedOutput()
	if err == nil {
		t.Fatalf("%s succeeded:\n%s", command, output)
	}
	return string(output)
}

func (s *shell) write(name, text string) {
	check(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

// serve starts a server, which is killed when the test ends. It returns what the server has printed once it listens.
func serve(t *testing.T, server *exec.Cmd) (greeting string) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	check(t, err)
	defer log.Close()
	server.Stdout, server.Stderr = log, log
	check(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Signal(syscall.SIGKILL)
		_ = server.Wait()
		if t.Failed() {
			t.Logf("the server printed:\n%s", read(t, log.Name()))
		}
	})
	Eventually(t, "the server listens", func() bool {
		greeting = read(t, log.Name())
		return strings.Contains(greeting, "Weir is listening on")
	})
	return greeting
}
