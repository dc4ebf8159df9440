// Package console serves the web console. The server draws every page, and each read and write is
// a call of the API as the session's token or person, so the console can do nothing that they
// cannot.
package console

import (
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"html/template"
	"io/fs"
	"net/http"
	"sync"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/identity"
	"github.com/weir-limits/weir/server/internal/edge/api"
)

//go:embed templates static
var files embed.FS

// Who may open a page.
const (
	anyone auth.Scope = 0
	look              = auth.Read | auth.Manage
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Console is the pages of one replica.
type Console struct {
	api      *api.API
	sessions *sessions
	signIns  *identity.SignIns
	origins  http.CrossOriginProtection
	// templates parses them for the first page, since most replicas never show one.
	templates func() *template.Template
	// assets is a digest of the static files. It is in their addresses, so browsers may keep them.
	assets string
}

// New returns the console. Replicas with the same signing key accept each other's sessions. providers
// is the client that calls identity providers.
func New(a *api.API, signingKey []byte, providers *http.Client) (c *Console, err error) {
	c = &Console{api: a, signIns: &identity.SignIns{Client: providers, Now: a.Catalog.Now}}
	if c.sessions, err = newSessions(signingKey, a.Catalog.Now); err != nil {
		return nil, err
	}
	c.templates = sync.OnceValue(func() *template.Template {
		return template.Must(template.New("").Funcs(c.functions()).ParseFS(files, "templates/*.html"))
	})
	digest := sha256.New()
	err = fs.WalkDir(files, "static", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := files.ReadFile(path)
		digest.Write(content)
		return err
	})
	c.assets = hex.EncodeToString(digest.Sum(nil)[:6])
	return c, err
}

// Mount adds the pages to a mux, and takes every path that nothing else has.
func (c *Console) Mount(mux *http.ServeMux) {
	for path, show := range map[string]func(*visit) error{
		"/{$}":         showOverview,
		"/groups":      withoutSecretSearch(showTree),
		"/group":       showGroup,
		"/key":         showKey,
		"/keys":        withoutSecretSearch(listKeys),
		"/requests":    listRequests,
		"/dry-run":     showDryRun,
		"/tokens":      listTokens,
		findPath:       find,
		"/users":       listUsers,
		"/user":        showUser,
		"/end-user":    showEndUser,
		"/models":      withoutSecretSearch(listModels),
		"/model":       showModel,
		"/live":        showLiveLimits,
		"/limits":      listFullest,
		"/limits/live": showFullestLive,
		"/advice":      listAdvice,
		"/advice/live": showAdviceLive,
		"/events":      listEvents,
		"/usage":       listUsage,
		"/usage.csv":   downloadUsage,
		"/providers":   listProviders,
		"/webhooks":    listDeliveries,
		"/audit":       listAudit,
	} {
		mux.Handle("GET "+path, c.serve(look, show))
	}
	for path, change := range map[string]func(*visit) error{
		"/group/new":       createGroup,
		"/group/edit":      editGroup,
		"/group/delete":    deleteGroup,
		"/key/new":         mintKey,
		"/key/edit":        withKey(editKey),
		"/key/rotate":      withKey(rotateKey),
		"/key/revoke":      withKey(revokeKey),
		"/token/new":       mintToken,
		"/token/revoke":    revokeToken,
		"/user/edit":       editUser,
		"/user/delete":     deleteUser,
		"/end-user/edit":   editEndUser,
		"/end-user/delete": deleteEndUser,
		"/group/move":      moveGroup,
		"/key/move":        withKey(moveKey),
		"/group/pause":     pauseGroup(true),
		"/group/resume":    pauseGroup(false),
		"/key/pause":       pauseKey(true),
		"/key/resume":      pauseKey(false),
		"/user/pause":      pauseUser(true),
		"/user/resume":     pauseUser(false),
		"/end-user/pause":  pauseEndUser(true),
		"/end-user/resume": pauseEndUser(false),
		"/grant/new":       createGrant,
		"/grant/withdraw":  withdrawGrant,
		"/model/edit":      editModel,
		"/model/delete":    deleteModel,
		keyImportPath:      importKeys,
		importPath:         importPrices,
		"/provider/edit":   editProvider,
		"/provider/delete": deleteProvider,
		signInFormPath:     editSignIn,
		"/webhooks/edit":   editWebhooks,
	} {
		mux.Handle("GET "+path, c.serve(auth.Manage, change))
		mux.Handle("POST "+path, c.serve(auth.Manage, change))
	}
	mux.Handle("POST "+findPath, c.serve(look, find))
	mux.Handle("POST /webhooks/resend", c.serve(auth.Manage, resendDelivery))
	mux.Handle("GET /sign-in", c.serve(anyone, signIn))
	mux.Handle("POST /sign-in", c.serve(anyone, signIn))
	mux.Handle("GET /sign-in/{workspace}/{provider}", c.serve(anyone, atProvider(beginSignIn)))
	mux.Handle("GET /sign-in/{workspace}/{provider}/callback", c.serve(anyone, atProvider(finishSignIn)))
	mux.Handle("POST /sign-out", c.serve(anyone, signOut))
	mux.HandleFunc("GET /static/{file}", c.serveStatic)
	mux.HandleFunc("/", c.serveMissing)
}

func (c *Console) begin(w http.ResponseWriter, r *http.Request) *visit {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	v := &visit{Console: c, w: w, r: r, ctx: r.Context(), session: c.sessions.read(r)}
	v.authenticate()
	return v
}

// serve runs a handler for those with one of the scopes, once a POST has shown where it came from.
func (c *Console) serve(scopes auth.Scope, handle func(*visit) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := c.begin(w, r)
		var err error
		switch {
		case scopes == anyone:
		case v.principal == nil && r.URL.RequestURI() == "/":
			_ = v.redirect("/sign-in")
			return
		case v.principal == nil:
			_ = v.redirect(address("/sign-in", "next", r.URL.RequestURI()))
			return
		default:
			if err = fault.First(v.principal.Require(scopes), v.workspace.Err()); err == nil && !v.offers(r.URL.RequestURI()) {
				err = errNotOffered
			}
		}
		if err == nil && r.Method == http.MethodPost {
			err = v.readForm()
		}
		if err == nil {
			err = handle(v)
		}
		if err != nil {
			v.fail(err)
		}
	})
}

func (c *Console) serveStatic(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// In a rolling upgrade a replica may be asked for another version's file, which must not be kept.
	if r.URL.Query().Get("v") == c.assets {
		w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	http.ServeFileFS(w, r, files, "static/"+r.PathValue("file"))
}

// serveMissing gives a browser a page, and a program the plain answer that it would get without one.
func (c *Console) serveMissing(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet {
		http.NotFound(w, r)
		return
	}
	c.begin(w, r).fail(fault.Missing("", "page"))
}
