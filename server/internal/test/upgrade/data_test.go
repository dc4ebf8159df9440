package upgrade

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/transfer"
	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// TestWhatTheReleaseStoredOpensWhole kills the released server, and starts today's in its place. In
// the mode "migrated" the release is embedded, and its folder is copied to today's replicas.
func TestWhatTheReleaseStoredOpensWhole(t *testing.T) {
	t.Parallel()
	for mode, start := range map[string]func(testing.TB, ...Option) *Weir{"embedded": Embedded, "shared": Shared, "migrated": Shared} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			var checks []func(w *Weir)
			w := start(t, RealTime, AllowLoopback, func(c *server.Config) {
				if address := c.Postgres; mode == "migrated" {
					c = &server.Config{Data: t.TempDir()}
					defer migrateReleased(t, c, address)
				}
				old := startReleased(t, c)
				defer old.process.Kill()
				for _, h := range holdings {
					token := old.Write("POST", "/v1/workspaces", M{"name": h.name}).Text("token")
					s := &scene{Client: old.As(token), t: t, site: &Weir{Client: old.Client, Config: *c}}
					checkHolding, shown := h.store(s), map[string]string{}
					for _, page := range s.pages {
						shown[page] = s.Get(page).Raw
					}
					checks = append(checks, func(w *Weir) {
						now := w.B.As(token)
						for page, was := range shown {
							now.Get(page).HasAllOf(was)
						}
						checkHolding(Remote(t, now.URL()).As(token))
					})
				}
			})
			if !w.Config.Shared() {
				equal(t, "the format at the start", formatOf(w), catalog.Format)
			}
			for _, checkHolding := range slices.Backward(checks) {
				checkHolding(w)
			}
			awaitCompletion(w)
			equal(t, "every document can be read", strings.Contains(w.Get("/metrics").Raw, "\nweir_unreadable_documents 0\n"), true)
		})
	}
}

// migrateReleased copies the release's folder, in which the release must still be able to start.
func migrateReleased(t *testing.T, from *server.Config, address string) {
	_, err := transfer.Copy(t.Context(), from.Data, address, func(string, int64) {})
	check(t, err)
	startReleased(t, from).process.Kill()
}

func formatOf(w *Weir) int { return w.Servers[0].API.Catalog.Snapshot().Format() }

func awaitCompletion(w *Weir) {
	w.T.Helper()
	Eventually(w.T, "the upgrade is complete", func() bool {
		return !slices.ContainsFunc(w.Servers, func(s *server.Server) bool {
			now := s.API.Catalog.Snapshot()
			return now.Upgrading() || now.Recounting()
		})
	})
}

// manualsQuery returns the SQL that the manual gives for finding secrets with two keys.
func manualsQuery(t *testing.T) string {
	page, err := os.ReadFile(repository + "/docs/upgrading.md")
	check(t, err)
	found := regexp.MustCompile("(?s)```sql\n(.*?)```").FindSubmatch(page)
	if found == nil {
		t.Fatal("docs/upgrading.md has no query")
	}
	return string(found[1])
}
