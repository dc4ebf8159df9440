package console

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// findPath is where every search and filter is posted. What was typed may be a secret, so it becomes part of an
// address only after it has been looked at.
const findPath = "/find"

// findable has the pages that findPath leads to, and says which of them can be narrowed to a key.
var findable = map[string]bool{
	"/groups": false, "/keys": false, "/models": false, "/user": false, "/end-user": false, "/events": true, "/requests": true, "/dry-run": true,
}

// cautions are the notices of a search that has left something out.
var cautions = map[string]string{
	"no-match": "Nothing matches. The text is not repeated here, since it may be a secret.",
	"no-key":   "No one key has that prefix, name or secret, so it was left out.",
	"no-group": "No one group has that name or id, so it was left out.",
}

var (
	// credential finds a key, a token or a JWT, even one that the workspace does not know.
	credential = regexp.MustCompile(`\b(wk_\w{12}\.|wt_|sk-|eyJ)[\w.-]{16,}`)
	// longWord is as long as the shortest key that can be imported.
	longWord = regexp.MustCompile(`\S{20}`)
)

// maxTyped is the most bytes in one input of a search.
const maxTyped = 1024

func find(v *visit) error {
	if v.r.Method != http.MethodPost {
		// Signing in again leads here.
		return v.redirect("/groups")
	}
	path := v.inputs["_to"]
	takesKey, known := findable[path]
	if !known {
		return form.ErrMalformed
	}
	to, pasted, caution := path, "", ""
	for name, text := range v.inputs {
		if strings.HasPrefix(name, "_") || text == "" {
			continue
		}
		if len(text) > maxTyped {
			return fault.Field("A search", "must be at most %d bytes", maxTyped)
		}
		if key, secret := v.workspace.PastedSecret(text); key != nil {
			if pasted = key.Spec.Prefix; path == "/dry-run" {
				to = address(to, pastedInput, v.sessions.seal(pastedInput, fmt.Sprintf("%x", sha256.Sum256([]byte(secret)))))
			}
			continue
		}
		value, problem := v.resolve(path, name, text)
		to, caution = address(to, name, value), max(caution, problem)
	}
	switch {
	case pasted != "" && takesKey:
		to = address(to, "key", pasted)
	case pasted != "":
		to = v.keyLink(pasted).URL
	case caution != "" && (path == "/user" || path == "/end-user"):
		to = "/keys"
	}
	return v.redirect(address(to, "done", caution))
}

// resolve returns what an address may hold for the text of an input, or else the name of a caution.
func (v *visit) resolve(path, name, text string) (value, caution string) {
	switch trimmed := strings.TrimSpace(text); {
	case name == "key":
		return orCaution(v.keyNamed(trimmed), "no-key")
	case name == "group_id":
		return orCaution(v.groupNamed(trimmed), "no-group")
	case name == "q" && longWord.MatchString(text) && !v.finds(path, trimmed), name != "q" && credential.MatchString(text):
		return "", "no-match"
	}
	return text, ""
}

func orCaution(value, caution string) (string, string) {
	if value != "" {
		return value, ""
	}
	return "", caution
}

// finds reports whether a page's search has a result. Its text is then a part of a name, and no secret.
func (v *visit) finds(path, text string) bool {
	if path == "/models" {
		for model := range v.workspace.Models() {
			if hasWords(model.Spec.Slug, text) {
				return true
			}
		}
		return false
	}
	groups, _ := v.search(text)
	keys, _, _ := v.workspace.SearchKeys(catalog.KeySearch{Text: text}, catalog.Page{Size: 1})
	return len(groups)+len(keys) > 0
}

// withoutSecretSearch makes a page leave an address whose search may be a secret, without showing it.
func withoutSecretSearch(show func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		text := v.query("q")
		if key := v.workspace.PastedKey(text); key != nil {
			return v.redirect(v.keyLink(key.Spec.Prefix).URL)
		}
		if _, caution := v.resolve(v.r.URL.Path, "q", text); caution != "" {
			return v.redirect(address(v.here("q", ""), "done", caution))
		}
		return show(v)
	}
}

// filterForm is the inputs that narrow a page.
type filterForm struct {
	To, CSRF string
	Inputs   []filterInput
	// Kept is the rest of the page's address.
	Kept []form.Hidden
	// Clear leads to the page without any of the inputs. It is empty if none is filled.
	Clear string
}

type filterInput struct{ Name, Label, Value, Example string }

var callerInputs = []filterInput{
	{Name: "group_id", Label: "Group", Example: "Name or id"}, {Name: "key", Label: "Key", Example: "Name or key"},
	{Name: "user_id", Label: "User"}, {Name: "end_user", Label: "End user"}, {Name: "model", Label: "Model"},
}

// filterForm returns the inputs of a caller and some more, filled from the address.
func (v *visit) filterForm(more ...filterInput) filterForm {
	f, rest, cleared := filterForm{To: v.r.URL.Path, CSRF: v.session.CSRF, Inputs: slices.Concat(callerInputs, more)}, v.r.URL.Query(), v.here("cursor", "")
	filled := false
	for i := range f.Inputs {
		input := &f.Inputs[i]
		if input.Value = rest.Get(input.Name); input.Name == "group_id" {
			input.Value = v.typedGroup(input.Value)
		}
		rest.Del(input.Name)
		cleared, filled = address(cleared, input.Name, ""), filled || input.Value != ""
	}
	if filled {
		f.Clear = cleared
	}
	for name := range rest {
		if name != "cursor" && name != "done" {
			f.Kept = append(f.Kept, form.Hidden{Name: name, Value: rest.Get(name)})
		}
	}
	return f
}
