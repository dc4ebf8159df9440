package catalog

import (
	"bytes"
	"encoding/base64"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// replica is a catalog without stores, to which a test hands documents.
type replica struct {
	*Catalog
	log bytes.Buffer
}

func newReplica(documents ...document) *replica {
	r := &replica{Catalog: &Catalog{}}
	r.Log = slog.New(slog.NewTextHandler(&r.log, nil))
	r.current.Store(&Snapshot{})
	r.read(documents...)
	return r
}

// read takes documents as one write.
func (r *replica) read(documents ...document) {
	documents = slices.Clone(documents)
	for i := range documents {
		documents[i].Version = r.Snapshot().Version + 1
	}
	r.advance(documents)
}

func doc(workspace, kind, id, body string) document {
	return document{Workspace: workspace, Kind: kind, ID: id, Body: []byte(body)}
}

func hashText(secret string) string {
	return `"` + base64.StdEncoding.EncodeToString(storedHash(secret)) + `"`
}

// sound is a workspace with one document of each kind.
func sound(w string) []document {
	const limits = `"limits": [{"type": "LIMIT_TYPE_TOKEN", "unit": "LIMIT_UNIT_DAY", "threshold": "5"}]`
	return []document{
		doc(w, workspaceKind, w, `{"spec": {"id": "`+w+`", "name": "named", "webhook_secret": "hush"}, "position": 1}`),
		doc(w, tokenKind, "t", `{"spec": {"id": "t", "scopes": ["read"]}, "position": 2, "hash": `+hashText("token of "+w)+`}`),
		doc(w, groupKind, "g", `{"spec": {"id": "g", "metadata": {}, "hierarchy": {}}, "position": 3, "born": {"version": 1}}`),
		doc(w, keyKind, "k", `{"spec": {"prefix": "k", "group_id": "g"}, "position": 4, "hash": `+hashText("key")+`}`),
		doc(w, endUserKind, "g/e", `{"spec": {"group_id": "g", "end_user": "e", `+limits+`}}`),
		doc(w, userKind, "u", `{"spec": {"user_id": "u", "policy": {`+limits+`}}}`),
		doc(w, modelKind, "m", `{"spec": {"slug": "m"}}`),
	}
}

// spoilt changes some text in the sound document of a kind.
var spoilt = map[string]struct{ kind, from, to, reason string }{
	"an unknown field":          {keyKind, `"prefix"`, `"imagined": true, "prefix"`, "imagined"},
	"an unknown nested field":   {userKind, `"unit"`, `"imagined": 3, "unit"`, "imagined"},
	"an unknown unit":           {endUserKind, "UNIT_DAY", "UNIT_FORTNIGHT", "FORTNIGHT"},
	"an unknown number of enum": {groupKind, `"hierarchy": {}`, `"hierarchy": {"limit_enforcement": 99}`, "limit_enforcement"},
	"unknown state":             {modelKind, `{"spec"`, `{"imagined": 1, "spec"`, "imagined"},
	"unknown nested state":      {groupKind, `"version"`, `"imagined"`, "imagined"},
	"an unknown scope":          {tokenKind, "read", "imagined", "imagined"},
	"a token's unknown field":   {tokenKind, `"id"`, `"imagined": "g", "id"`, "imagined"},
	"a workspace's new field":   {workspaceKind, `"id"`, `"imagined": [], "id"`, "imagined"},
	"a secret out of place":     {workspaceKind, `"name": "named"`, `"created_at": "hush"`, "does not parse"},
	"no JSON":                   {modelKind, "}}", "", "EOF"},
	"text after the JSON":       {modelKind, "}}", "}}}", "after its end"},
	"no spec":                   {modelKind, `"spec": {"slug": "m"}`, "", "does not parse"},
	"a limit out of range":      {userKind, `"5"`, `"-5"`, "threshold"},
	"another id":                {userKind, `"u"`, `"v"`, "another id"},
	"a short hash":              {keyKind, hashText("key"), `"AAAA"`, "hash"},
	"a short old hash":          {keyKind, `"position"`, `"old_hash": "AAAA", "position"`, "hash"},
	"no hierarchy":              {groupKind, `, "hierarchy": {}`, "", "hierarchy"},
	"a key without its group":   {keyKind, `"g"`, `"gone"`, "group is missing"},
	"a group under itself":      {groupKind, `"hierarchy": {}`, `"hierarchy": {"parent_group_id": "g"}`, "root"},
}

func (r *replica) want(t *testing.T, unreadable int, closed ...string) {
	t.Helper()
	for w := range r.Snapshot().Workspaces() {
		if want := slices.Contains(closed, w.ID); want != fault.Is(w.Err(), fault.Unavailable) || !want && w.Err() != nil {
			t.Errorf("workspace %s has the error %v, and the closed ones should be %v\n%s", w.ID, w.Err(), closed, &r.log)
		}
	}
	if got := r.Snapshot().Unreadable(); (got == 0) != (unreadable == 0) || got < unreadable {
		t.Errorf("%d documents are unreadable, want %d", got, unreadable)
	}
}

func TestADocumentThatIsNotUnderstoodClosesItsWorkspaceUntilItIsReplaced(t *testing.T) {
	for name, c := range spoilt {
		t.Run(name, func(t *testing.T) {
			documents := append(sound("a"), sound("b")...)
			i := slices.IndexFunc(documents, func(d document) bool { return d.Kind == c.kind })
			good, running := documents[i], newReplica(documents...)
			running.want(t, 0)
			documents[i].Body = bytes.Replace(good.Body, []byte(c.from), []byte(c.to), 1)
			running.read(documents[i])

			for _, r := range []*replica{running, newReplica(documents...)} {
				r.read(doc("b", modelKind, "later", `{"spec": {"slug": "later"}}`), doc("a", modelKind, "later", `{"spec": {"slug": "later"}}`))
				r.want(t, 1, "a")
				if log := r.log.String(); strings.Count(log, "\n") != 1 || !strings.Contains(log, c.reason) || strings.Contains(log, "hush") {
					t.Errorf("want one line that mentions %q, and no secret:\n%s", c.reason, log)
				}
				if _, err := r.Authenticate("token of a"); (c.kind == tokenKind) != fault.Is(err, fault.Unavailable) || fault.Is(err, fault.Unauthenticated) {
					t.Errorf("the workspace's token gets %v", err)
				}
				if listed, _ := r.Snapshot().ListWorkspaces(Page{Size: 9}); len(listed) == 0 {
					t.Error("no workspace is listed")
				}

				r.read(good)
				r.want(t, 0)
				for w := range r.Snapshot().Workspaces() {
					key, _ := w.KeyBySecret("key", 0)
					_, modelErr := w.Model("later")
					if _, err := r.Authenticate("token of " + w.ID); key == nil || modelErr != nil || err != nil {
						t.Errorf("workspace %s has lost something: key %v, model %v, token %v", w.ID, key, modelErr, err)
					}
				}
			}
		})
	}
}

func TestAnUnknownKindOrAMissingWorkspaceClosesOnlyThatWorkspace(t *testing.T) {
	r := newReplica(slices.Concat(sound("a"), sound("b")[1:], sound("c"))...)
	r.read(doc("a", "imagined", "i", `{"spec": {}}`))
	r.want(t, 2, "a", "b")
	r.read(sound("b")[0])
	r.want(t, 1, "a")
}

func TestAnUnknownFormatClosesEveryWorkspace(t *testing.T) {
	for _, body := range []string{`{"format": 99}`, `{"format": 2, "imagined": true}`, `{}`, `[`} {
		r := newReplica(sound("a")...)
		r.read(doc("", installationKind, formatID, body))
		r.read(sound("b")...)
		r.want(t, 1, "a", "b")
		if _, err := r.Authenticate("a token of a new sort"); !fault.Is(err, fault.Unavailable) || r.Snapshot().Err() == nil || r.Snapshot().Upgrading() {
			t.Errorf("%s: an unknown token gets %v, and the snapshot has %v", body, err, r.Snapshot().Err())
		}
		r.read(doc("", installationKind, formatID, `{"format": 2}`))
		r.want(t, 0)
		must(t, r.Snapshot().Err())
	}
}

// FuzzDocuments checks that a workspace which stays open can be used, and that any can be mended.
func FuzzDocuments(f *testing.F) {
	for i, d := range sound("a") {
		f.Add(uint8(i), []byte(d.Body))
	}
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		r, documents := newReplica(append(sound("a"), sound("b")...)...), sound("a")
		good := documents[int(which)%len(documents)]
		r.read(doc("a", good.Kind, good.ID, string(body)))
		must(t, r.Snapshot().Workspace("b").Err())
		if w := r.Snapshot().Workspace("a"); w.Err() == nil {
			w.AllowedModels(w.AnyKey("k").Caller())
			w.Show(w.AnyGroup("g"))
			w.KeyBySecret("key", 0)
		}
		r.read(good)
		r.want(t, 0)
	})
}
