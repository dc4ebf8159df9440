package upgrade

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheReleasedCommandLineDrivesTodaysServer(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		binary, err := releasedBinary()
		check(t, err)
		// weir runs a command line that must exit with a code, and show each of some texts.
		weir := func(code int, line string, shown ...string) string {
			t.Helper()
			var out, remarks bytes.Buffer
			command := exec.CommandContext(t.Context(), binary, strings.Fields(line)...)
			command.Env, command.Stdout, command.Stderr = []string{"WEIR_URL=" + w.URL(), "WEIR_TOKEN=" + Token}, &out, &remarks
			if err := command.Run(); command.ProcessState.ExitCode() != code {
				t.Fatalf("weir %s: %v, want the code %d\n%s%s", line, err, code, &out, &remarks)
			}
			for _, text := range shown {
				if !strings.Contains(out.String(), text) {
					t.Errorf("weir %s does not show %q:\n%s", line, text, &out)
				}
			}
			return strings.TrimSpace(out.String())
		}
		w.Price(Model, "1000", "1000")
		weir(0, "groups create acme --mode cascading --layer org --model acme/chat --set tpm=2M")
		weir(0, "groups create support --parent acme --model acme/chat --set rpm=600")
		weir(0, "groups update support --set tpm=500k --unset rpm")
		weir(3, "groups update support --set tpm=3M")
		weir(0, "groups list", "acme", "support")
		weir(0, "groups tree", "support")
		weir(0, "groups get support --json", "500000")
		weir(4, "groups get nobody")

		key := weir(0, "keys create support --name web --set rpm=60 --expires 90d")
		weir(0, "keys update "+key+" --set rpm=1")
		key = weir(0, "keys rotate "+key+" --grace 1h")
		weir(0, "keys list", "web")
		w.Settle(w.Reserve(key, 1), 4321).Is(200)
		w.Admit(key, 1).Is(429)
		weir(0, "explain "+key+" acme/chat", "4321", "The rpm limit at the key layer has nothing left.")
		weir(0, "usage --dim model --csv", "acme/chat", "4.321")
		weir(0, "top --by cost --dim group", "support")

		token := weir(0, "tokens create gateway --scope admit")
		w.As(token).Admit(key, 1).Is(429)
		weir(0, "tokens list", "gateway")

		file := filepath.Join(t.TempDir(), "weir.yaml")
		exported := weir(0, "export", "support")
		check(t, os.WriteFile(file, []byte(exported), 0o600))
		weir(0, "apply --exit-code -f "+file)
		check(t, os.WriteFile(file, []byte(strings.Replace(exported, "rpm: 1", "rpm: 2", 1)), 0o600))
		weir(0, "apply -f "+file, "rpm")
		w.Admit(key, 1).Is(200, "requests.limit", 2)

		weir(0, "keys revoke "+key)
		w.Admit(key, 1).Is(401)
		weir(0, "groups delete acme --force")
		w.Get(Groups).Has("items.#", 0)
	}, RealTime)
}
