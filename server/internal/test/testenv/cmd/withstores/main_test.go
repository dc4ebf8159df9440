package main

import (
	"os"
	"path/filepath"
	"testing"
)

func TestCommandReachesPostgresAndItsCodeIsReturned(t *testing.T) {
	// The tests themselves may run under withstores, whose server would answer too.
	t.Setenv("WEIR_TEST_POSTGRES", "")
	code, err := run("", []string{"bash", "-c", `
		postgres=${WEIR_TEST_POSTGRES##*:}
		: </dev/tcp/127.0.0.1/${postgres%%/*} && exit 7`})
	if code != 7 || err != nil {
		t.Fatalf("got code %d and error %v, want 7", code, err)
	}
}

func TestDataIsKeptBetweenRuns(t *testing.T) {
	// PostgreSQL's user cannot enter t.TempDir when the test runs as root.
	dir, err := os.MkdirTemp("", "weir-data-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if err := os.Chmod(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	// The command exits with the number of times that it has run.
	count := []string{"bash", "-c", `
		exec 3<>/dev/tcp/127.0.0.1/${WEIR_REDIS##*:}
		echo INCR runs >&3; read -r reply <&3; exit ${reply//[^0-9]}`}
	for want := 1; want <= 2; want++ {
		if code, err := run(dir, count); code != want || err != nil {
			t.Fatalf("got code %d and error %v, want %d", code, err, want)
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "postgres", "data", "PG_VERSION")); err != nil {
		t.Fatal(err)
	}
}
