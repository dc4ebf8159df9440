package chaos

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

var (
	binary = os.Getenv("WEIR_BIN")
	seed   uint64
	// longRun is zero in the short run.
	longRun time.Duration
)

func TestMain(m *testing.M) {
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) (err error) {
	if seed, err = strconv.ParseUint(cmp.Or(os.Getenv("WEIR_CHAOS_SEED"), "1"), 10, 64); err != nil {
		return fmt.Errorf("WEIR_CHAOS_SEED: %w", err)
	}
	if longRun, err = time.ParseDuration(cmp.Or(os.Getenv("WEIR_CHAOS_FOR"), "0s")); err != nil {
		return fmt.Errorf("WEIR_CHAOS_FOR: %w", err)
	}
	if binary == "" {
		dir, err := os.MkdirTemp("", "weir-chaos-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		binary = filepath.Join(dir, "weir")
		if output, err := exec.Command("go", "build", "-o", binary, "../../../cmd/weir").CombinedOutput(); err != nil {
			return fmt.Errorf("building the server: %w\n%s", err, output)
		}
	}
	// These tests mostly wait, so more run at once than a small machine has cores.
	if err := flag.Set("test.parallel", "4"); err != nil {
		return err
	}
	m.Run()
	return nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
