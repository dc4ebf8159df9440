//go:build integration

package proxy_test

import (
	"os/exec"
	"testing"
)

// withCommandLine builds "weir", and returns a line of shell that puts it on a guide's path.
func withCommandLine(t *testing.T) string {
	dir := t.TempDir()
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", dir, "../../../cmd/weir").CombinedOutput(); err != nil {
		t.Fatalf("building the command line: %v\n%s", err, out)
	}
	return "PATH='" + dir + "':$PATH\n"
}
