package blackbox

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var fenced = regexp.MustCompile("(?s)```(sh|text)\n(.*?)```")

// TestTheManualsExamplesRun runs a page's shell blocks as one script. Each line of its text blocks
// must be in the output, in order, with anything in place of an ellipsis.
func TestTheManualsExamplesRun(t *testing.T) {
	t.Parallel()
	for _, page := range []string{"README.md", "docs/limits.md", "docs/api.md", "docs/access.md", "docs/costs.md", "docs/output.md", "docs/customers.md", "docs/simulate.md", "docs/identity.md", "docs/fullest.md", "docs/sizing.md", "docs/denials.md", "docs/history.md"} {
		t.Run(page, func(t *testing.T) {
			text, err := os.ReadFile(filepath.Join("../../../..", page))
			if err != nil {
				t.Fatal(err)
			}
			script, pattern := "set -e\n", "(?s)"
			for _, block := range fenced.FindAllStringSubmatch(string(text), -1) {
				if block[1] == "text" {
					pattern += strings.NewReplacer("…", "[^\n]*", "\n", ".*").Replace(regexp.QuoteMeta(block[2]))
				} else if !strings.HasPrefix(block[2], "make ") {
					script += block[2]
				}
			}
			shell := exec.CommandContext(t.Context(), "bash", "-c", script)
			options := []Option{AllowLoopback}
			if strings.Contains(script, "weir simulate") {
				// Its --since counts back from the machine's time.
				options = append(options, RealTime)
			}
			shell.Env = append(os.Environ(), "WEIR_URL="+Embedded(t, options...).URL(), "WEIR_TOKEN="+Token)
			if strings.Contains(script, "$JWT") {
				issuer := NewIssuer(t)
				shell.Env = append(shell.Env, "ISSUER="+issuer.URL, "JWT="+issuer.Token(memberOf("/eng", "/eng/ml")))
			}
			giveCommandLine(t, shell, script)
			if output, err := shell.CombinedOutput(); err != nil || pattern == "(?s)" || !regexp.MustCompile(pattern).Match(output) {
				t.Errorf("%v; the output does not match %s:\n%s", err, pattern, output)
			}
		})
	}
}
