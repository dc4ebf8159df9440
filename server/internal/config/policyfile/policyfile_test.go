package policyfile_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func read(t testing.TB, path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// check does what "weir check" does.
func check(text string) (*weirv1.Config, error) {
	file, err := policyfile.Parse([]byte(text))
	if err != nil {
		return nil, err
	}
	if _, err := reconcile.Check(file.Config); err != nil {
		return nil, file.Locate(fault.From(err).Param, err.Error())
	}
	return file.Config, nil
}

// savings has the ways in which an editor may save a text.
var savings = map[string]func(string) string{
	"as it is":            func(text string) string { return text },
	"with a BOM":          func(text string) string { return "\ufeff" + text },
	"with CRLF":           func(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") },
	"with CR":             func(text string) string { return strings.ReplaceAll(text, "\n", "\r") },
	"in UTF-16LE":         in(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
	"in UTF-16BE":         in(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
	"in UTF-16LE, no BOM": in(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
	"in UTF-16BE, no BOM": in(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
	"in UTF-32":           in(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
}

func in(to encoding.Encoding) func(string) string {
	return func(text string) string {
		encoded, _ := to.NewEncoder().String(text)
		return encoded
	}
}

func TestEverySpellingMeansWhatTheAPIReadsInTheLongForm(t *testing.T) {
	short, long, want := read(t, "testdata/short.yaml"), read(t, "testdata/long.json"), &weirv1.Config{}
	if err := wirejson.Unmarshal([]byte(long), want); err != nil {
		t.Fatal(err)
	}
	for spelling, text := range map[string]string{
		"shorthand": short,
		"long form": long,
		"other letter case": strings.NewReplacer("rpm", "RPM", "groups", "Groups", "queue", "Ｑｕｅｕｅ", "expires_at: 2027-01-01", "expires_at: 2027-01-01 01:00:00+0100", "2M", "2m", "4k", "4K", "yes", "TRUE",
			"monthly_budget_usd", "monthlyBudgetUSD", "on_exceed", "On-Exceed", "cascading", "CASCADING").Replace(short),
		"as a group is created": strings.NewReplacer(`"external_entity_id": "team"`, `"metadata": {"external_entity_id": "team", "name": null}`,
			`"limit_enforcement": "CASCADING"`, `"hierarchy": {"limit_enforcement": "CASCADING"}`).Replace(long),
	} {
		for saved, save := range savings {
			if got, err := check(save(text)); err != nil || !proto.Equal(got, want) {
				t.Errorf("%s %s: %v\ngot  %v\nwant %v", spelling, saved, err, got, want)
			}
		}
	}
}

// A fixture marks the line at fault with "#!" and a part of the message.
func TestAMistakeIsReportedAtItsLine(t *testing.T) {
	paths, _ := filepath.Glob("testdata/mistakes/*")
	if len(paths) == 0 {
		t.Fatal("found no fixtures")
	}
	for _, path := range paths {
		text := read(t, path)
		before, after, _ := strings.Cut(text, "#! ")
		message, _, _ := strings.Cut(after, "\n")
		for saved, save := range savings {
			_, err := check(save(text))
			got, ok := errors.AsType[*policyfile.Mistake](err)
			if line := 1 + strings.Count(before, "\n"); !ok || message == "" || got.Line != line || !strings.Contains(got.Message, message) {
				t.Errorf("%s %s: got %v, want line %d: %s", path, saved, err, line, message)
				break
			}
		}
	}
}

func TestMistakesThatNoYAMLFixtureCanHoldHaveTheirLines(t *testing.T) {
	for text, want := range map[string]string{
		"{\n\"users\": {\"a\": {\n\"rmp\": 1}}}":                  `line 3: "rmp" is not a known name`,
		"{\"users\": {},\n\"users\": {}}":                         `line 2: "users" is given twice`,
		"{\"users\": {\n\"a\": {}\n\"b\": {}}}":                   "line 3: This is not valid YAML or JSON",
		"users:\n  caf\xe9: {}":                                   "line 2: This line is not UTF-8",
		"users:\n  a\x1b: {}":                                     "line 2: This line holds a control character",
		"users:\n  a:\n    wk_abcdefghijkl.0123456789abcdefghij:": `line 3: "wk_abcdefghijkl.…" is not`,
		strings.Repeat("[", 100_000):                              "line 1: This is not valid YAML or JSON",
		strings.Repeat(" ", policyfile.MaxSize+1):                 "The file must be at most 32 MiB.",
	} {
		if _, err := check(text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

func TestALimitHasTheNameThatDenialsGiveItsCounter(t *testing.T) {
	for kind := weirv1.LimitType_LIMIT_TYPE_REQUEST; kind <= weirv1.LimitType_LIMIT_TYPE_OUTPUT_TOKEN; kind++ {
		for unit := weirv1.LimitUnit_LIMIT_UNIT_SECOND; unit <= weirv1.LimitUnit_LIMIT_UNIT_MONTH; unit++ {
			limit := &weirv1.Limit{Type: kind, Unit: unit, Threshold: new(int64(1))}
			if parsed, err := policy.ParseLimits("", []*weirv1.Limit{limit}); err != nil || parsed[0].Name != policyfile.LimitName(limit) {
				t.Errorf("%v is called %s: %v", limit, policyfile.LimitName(limit), err)
			}
		}
	}
}

// FuzzParse holds any file to one of two ends: a mistake, or a config that survives being written.
func FuzzParse(f *testing.F) {
	for _, pattern := range []string{"testdata/*.*", "testdata/mistakes/*", "../../../../docs/recipes/*"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			f.Add(read(f, path))
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		config, err := check(text)
		if _, isMistake := errors.AsType[*policyfile.Mistake](err); isMistake {
			return
		} else if err != nil {
			t.Fatalf("an error without a line: %v", err)
		}
		tx := catalog.Scratch()
		if _, err := reconcile.Apply(tx, &weirv1.ApplyConfigRequest{Config: config}); err != nil {
			if !strings.Contains(fault.From(err).Param, ".keys[") {
				t.Fatalf("the check passed a file that an empty workspace refuses: %v", err)
			}
			return
		}
		written, err := policyfile.Format(reconcile.Export(tx.Workspace, true))
		if err != nil {
			t.Fatal(err)
		}
		again, err := check(string(written))
		if err != nil {
			t.Fatalf("%v in\n%s", err, written)
		}
		for _, config := range []*weirv1.Config{config, again} {
			if reply, err := reconcile.Apply(tx, &weirv1.ApplyConfigRequest{Config: config, Prune: true, PruneKeys: true}); err != nil || len(reply.Changes) > 0 {
				t.Fatalf("%v, changes %v from\n%s", err, reply.Changes, written)
			}
		}
	})
}
