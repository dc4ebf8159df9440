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

const repository = "../../../.."

// A block is a fenced block of a page. A comment on the line above its fence says how it is tested:
//
//	<!-- not run: REASON -->   No test runs it.
//	<!-- run by: TestName -->  Another test runs it.
//	<!-- file: NAME -->        It is saved under that name before the next shell block runs.
type block struct{ mark, note, language, text string }

var fenced = regexp.MustCompile("(?ms)^(?:<!-- (not run|run by|file): ([^\n]+) -->\n+)?```(\\w*)\n(.*?)^```$")

func blocksOf(page string) (blocks []block) {
	for _, found := range fenced.FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, block{mark: found[1], note: found[2], language: found[3], text: found[4]})
	}
	return blocks
}

func readPage(t *testing.T, page string) string {
	text, err := os.ReadFile(filepath.Join(repository, page))
	check(t, err)
	return string(text)
}

// examplesOf joins a page's sh blocks into one script, and returns it with the lines of the page's text blocks.
func examplesOf(page string) (script string, shown []string) {
	for _, b := range blocksOf(page) {
		switch {
		case b.mark == "file":
			script += "cat > " + b.note + " <<'END OF FILE'\n" + b.text + "END OF FILE\n"
		case b.mark != "":
		case b.language == "sh":
			script += b.text
		case b.language == "text":
			shown = append(shown, strings.Split(strings.TrimSuffix(b.text, "\n"), "\n")...)
		}
	}
	return script, shown
}

// TestTheManualsExamplesRun runs every page's script against a new server, with WEIR_URL and WEIR_TOKEN set and
// "weir" on the path. Each line that the page shows must be in the output, in order, with anything in place
// of an ellipsis.
func TestTheManualsExamplesRun(t *testing.T) {
	t.Parallel()
	for _, page := range allPages(t) {
		script, shown := examplesOf(readPage(t, page))
		if script == "" {
			continue
		}
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			if len(shown) == 0 {
				t.Fatal("the page has no text block that shows what its examples print")
			}
			output := runExamples(t, script)
			rest := output
			for _, line := range shown {
				found := regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(line), "…", ".*?")).FindStringIndex(rest)
				if found == nil {
					t.Fatalf("the output lacks this line, or has it too early:\n%s\n\nThe output:\n%s", line, output)
				}
				rest = rest[found[1]:]
			}
		})
	}
}

// runExamples gives a script what the manual tells its reader to have, and returns all that it prints.
func runExamples(t *testing.T, script string) string {
	script, options := withNeighbours(t, script)
	options = append(options, AllowLoopback)
	if strings.Contains(script, "weir simulate") {
		// Its --since counts back from the machine's time.
		options = append(options, RealTime)
	}
	shell := exec.CommandContext(t.Context(), "bash", "-ec", script)
	shell.Env = append(os.Environ(), "WEIR_URL="+Embedded(t, options...).URL(), "WEIR_TOKEN="+Token)
	if strings.Contains(script, "$JWT") {
		issuer := NewIssuer(t)
		shell.Env = append(shell.Env, "ISSUER="+issuer.URL, "JWT="+issuer.Token(memberOf("/eng", "/eng/ml")))
	}
	giveCommandLine(t, shell, script)
	if strings.Contains(script, "docs/recipes/") {
		check(t, os.CopyFS(filepath.Join(shell.Dir, "docs/recipes"), os.DirFS(repository+"/docs/recipes")))
	}
	output, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
	return string(output)
}
