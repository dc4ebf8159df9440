package upgrade

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const repository = "../../../.."

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// run runs a command in a folder, with more variables. Its error has the command's output.
func run(dir string, env []string, words ...string) error {
	command := exec.Command(words[0], words[1:]...)
	command.Dir, command.Env = dir, append(os.Environ(), env...)
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w\n%s", words, err, output)
	}
	return nil
}

// export writes the released commit's files to a folder.
func export(dir string) error {
	if err := run(repository, nil, "git", "cat-file", "-e", testenv.ReleasedCommit); err != nil {
		return fmt.Errorf("the upgrade tests need commit %s from this repository's history; in a shallow clone, run \"git fetch --unshallow\": %w", testenv.ReleasedCommit, err)
	}
	archive := filepath.Join(dir, "release.tar")
	if err := run(repository, nil, "git", "archive", "--output", archive, testenv.ReleasedCommit); err != nil {
		return err
	}
	return errors.Join(run(dir, nil, "tar", "-xf", archive), os.Remove(archive))
}

// releasedTree is a folder with the released commit. It has the same path in every run, since Go's
// build cache goes by paths.
var releasedTree = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	tree := filepath.Join(cache, "weir", testenv.ReleasedCommit)
	if _, err := os.Stat(tree); !errors.Is(err, fs.ErrNotExist) {
		return tree, err
	}
	if err := os.MkdirAll(filepath.Dir(tree), 0o755); err != nil {
		return "", err
	}
	partial, err := os.MkdirTemp(filepath.Dir(tree), "partial-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(partial)
	if err := export(partial); err != nil {
		return "", err
	}
	// Another run may have been quicker.
	if err := os.Rename(partial, tree); !errors.Is(err, fs.ErrExist) {
		return tree, err
	}
	return tree, nil
})

var releasedBinary = sync.OnceValues(func() (string, error) {
	tree, err := releasedTree()
	if err != nil {
		return "", err
	}
	binary := filepath.Join(tree, ".bin", "weir")
	return binary, run(tree, []string{"GOWORK=off"}, "go", "build", "-buildvcs=false", "-o", binary, "./server/cmd/weir")
})

// released is a running server of the release.
type released struct {
	*Client
	process *testenv.Server
}

// startReleased starts the release on the stores that today's servers will get.
func startReleased(t *testing.T, c *server.Config, flags ...string) released {
	binary, err := releasedBinary()
	check(t, err)
	stores := []string{"--data", c.Data}
	if c.Shared() {
		stores = []string{"--postgres", c.Postgres, "--redis", c.Redis}
	}
	// A busy test machine must not pass for an outage.
	common := []string{"--admin-token", Token, "--webhook-allow", "127.0.0.1/32", "--redis-timeout", "30s", "--database-timeout", "30s"}
	process := testenv.StartWeir(t, binary, slices.Concat(stores, common, flags)...)
	return released{Remote(t, process.URL()), process}
}
