package console

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"html/template"
	"io"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/api"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// maxForm is the most bytes in a form. Paths and blank inputs make it larger than the same JSON.
const maxForm = 4 << 20

// visit is one request from a browser.
type visit struct {
	*Console
	w   http.ResponseWriter
	r   *http.Request
	ctx context.Context

	session session
	// principal and workspace are nil before signing in. The workspace is read for names, the tree
	// and search; all else goes through the API.
	principal *auth.Principal
	workspace *catalog.Workspace
	// inputs is the form of a POST. A file's content is the value of its input.
	inputs map[string]string
	// heldBack is the write that is being previewed, and so must not be made.
	heldBack proto.Message
}

// call runs a method of the API as the visitor.
func call[Res proto.Message](v *visit, procedure string, request proto.Message) (none Res, _ error) {
	if v.heldBack != nil && v.heldBack.ProtoReflect().Type() == request.ProtoReflect().Type() {
		v.heldBack = request
		return none, errHeldBack
	}
	return api.Call[Res](v.ctx, v.api, procedure, request)
}

func (v *visit) query(name string) string { return v.r.URL.Query().Get(name) }

var errForged = &fault.Error{Kind: fault.Forbidden, Message: "This form has expired, or came from another site. Load the page again and retry."}

// readForm reads the inputs of a POST, and refuses one that the console's own page did not send.
func (v *visit) readForm() error {
	if v.origins.Check(v.r) != nil {
		return errForged
	}
	v.inputs = map[string]string{}
	read := v.readInputs
	if uploads[v.r.URL.Path] > 0 {
		read = v.readUpload
	}
	err := read()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return &fault.Error{Kind: fault.TooLarge, Message: "The form is too large."}
	} else if err != nil {
		return form.ErrMalformed
	}
	if v.session.CSRF == "" || subtle.ConstantTimeCompare([]byte(v.inputs["_csrf"]), []byte(v.session.CSRF)) != 1 {
		return errForged
	}
	return nil
}

func (v *visit) readInputs() error {
	body, err := io.ReadAll(http.MaxBytesReader(v.w, v.r.Body, maxForm))
	if err != nil {
		return err
	}
	// net/url stops at 10,000 inputs, and a group with 1,000 models has more.
	for pair := range strings.SplitSeq(string(body), "&") {
		parsed, err := url.ParseQuery(pair)
		if err != nil {
			return err
		}
		for name := range parsed {
			v.inputs[name] = parsed.Get(name)
		}
	}
	return nil
}

// link is a text that may lead somewhere.
type link struct{ Text, URL string }

// address returns a path with a query of names that alternate with values. Ids travel in the query,
// since they may hold slashes or be "..". Empty values are left out.
func address(path string, namesAndValues ...string) string {
	path, present, _ := strings.Cut(path, "?")
	query, _ := url.ParseQuery(present)
	for i := 0; i < len(namesAndValues); i += 2 {
		if query.Set(namesAndValues[i], namesAndValues[i+1]); namesAndValues[i+1] == "" {
			query.Del(namesAndValues[i])
		}
	}
	return strings.TrimSuffix(path+"?"+query.Encode(), "?")
}

// here returns the visit's own address with some of its query replaced.
func (v *visit) here(namesAndValues ...string) string {
	return address(address(v.r.URL.RequestURI(), "done", ""), namesAndValues...)
}

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.r, to, http.StatusSeeOther)
	return nil
}

// notices are what a page can say after a write. The address carries only the name, so a link
// cannot put words in the console's mouth.
var notices = map[string]string{
	"saved":         "Saved. The change is live.",
	"deleted":       "Deleted.",
	"revoked":       "The key is revoked.",
	"token-revoked": "The token is revoked.",
	"granted":       "The room is granted.",
	"withdrawn":     "The grant is withdrawn.",
	"resent":        "Queued to be sent again.",
}

// done ends a write. Unless the write failed, it goes to a page that shows a notice.
func (v *visit) done(failure error, notice, to string) error {
	if failure != nil {
		return failure
	}
	return v.redirect(address(to, "done", notice))
}

// page is what a template is given. A handler sets the first group of fields.
type page struct {
	template string
	status   int
	Title    string
	// Section is the address of the navigation's current item.
	Section string
	Crumbs  []link
	Data    any

	Workspace, CSRF, Notice, Caution, Theme, Assets string
	CanManage                                       bool
	Body                                            template.HTML

	// Team names the group of a group's token, and Person someone who signed in through a provider.
	Team, Person string
	visit        *visit
}

// render answers with a page in the layout.
func (v *visit) render(p page) error {
	p.CSRF, p.Notice, p.Caution, p.Assets = v.session.CSRF, notices[v.query("done")], cautions[v.query("done")], v.assets
	if v.principal != nil {
		p.Workspace, p.CanManage = v.workspace.Spec.GetName(), v.principal.Can(auth.Manage)
		p.Team = v.groupLink(v.workspace.Top).Text
		if v.session.Person != nil {
			p.Person = v.session.Person.Name
		}
	}
	p.visit = v
	if theme, err := v.r.Cookie("weir_theme"); err == nil {
		p.Theme = theme.Value
	}
	var body strings.Builder
	if err := v.templates().ExecuteTemplate(&body, p.template, p); err != nil {
		return err
	}
	p.Body = template.HTML(body.String())
	return v.write(max(p.status, http.StatusOK), "layout", p)
}

// write answers with one template. It sends nothing if the template fails.
func (v *visit) write(status int, name string, data any) error {
	var out bytes.Buffer
	if err := v.templates().ExecuteTemplate(&out, name, data); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = out.WriteTo(v.w)
	return nil
}

// fail answers with the page of an error.
func (v *visit) fail(err error) {
	status, message := v.api.Explain(v.ctx, err)
	if v.render(page{template: "failure", status: status, Title: words(http.StatusText(status)), Data: message}) != nil {
		http.Error(v.w, message, status)
	}
}

// panel is a part of a page that can fail alone, so that one store's outage leaves the rest usable.
type panel[T any] struct {
	Data    T
	Problem string
}

func panelOf[T any](v *visit, load func() (T, error)) (p panel[T]) {
	data, err := load()
	if err != nil {
		_, p.Problem = v.api.Explain(v.ctx, err)
		return p
	}
	return panel[T]{Data: data}
}
