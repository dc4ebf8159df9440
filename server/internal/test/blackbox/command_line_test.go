package blackbox

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/edge/cli"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// Under the name "weir" the test binary is the command line, which saves building one.
func init() {
	if filepath.Base(os.Args[0]) == "weir" {
		os.Exit(cli.Run(context.Background(), cli.New(), os.Args[1:]))
	}
}

// giveCommandLine lets a script run "weir", in a folder of its own. One that migrates also gets a stopped
// server's data and an empty database, and one that restores a backup gets another.
func giveCommandLine(t *testing.T, shell *exec.Cmd, script string) {
	shell.Dir = t.TempDir()
	self, err := os.Executable()
	check(t, errors.Join(err, os.Symlink(self, filepath.Join(shell.Dir, "weir"))))
	// A program with the race detector would sleep for a second before each exit.
	shell.Env = append(shell.Env, "PATH="+shell.Dir+string(os.PathListSeparator)+os.Getenv("PATH"), "GORACE=atexit_sleep_ms=0")
	if strings.Contains(script, "weir migrate") {
		stored, _ := filepath.Glob(formats + "/*/sqlite")
		check(t, os.CopyFS(filepath.Join(shell.Dir, "weir-data"), os.DirFS(stored[0])))
		shell.Env = append(shell.Env, "WEIR_POSTGRES="+testenv.PostgresURL(t))
	}
	if strings.Contains(script, "pg_restore") {
		shell.Env = append(shell.Env, "EMPTY_DATABASE_URL="+testenv.PostgresURL(t))
	}
}
