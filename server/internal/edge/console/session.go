package console

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const sessionLife = 12 * time.Hour

// session is all that a browser's cookie holds. No replica stores anything of it.
type session struct {
	// Token is the workspace token, or else Person is set. Both are empty before signing in.
	Token  string  `json:"t"`
	Person *person `json:"p,omitempty"`
	// CSRF is the secret that each of the session's forms sends back.
	CSRF    string `json:"c"`
	Expires int64  `json:"e"`
}

// sessions seals sessions into cookies that every replica of the installation can open.
type sessions struct {
	// cookie is named after the installation, since servers on two ports of a host share their cookies.
	cookie string
	cipher cipher.AEAD
	now    func() time.Time
}

func newSessions(signingKey []byte, now func() time.Time) (*sessions, error) {
	derived, err := hkdf.Key(sha256.New, signingKey, nil, "weir console session", 36)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(derived[:32])
	if err != nil {
		return nil, err
	}
	seal, err := cipher.NewGCMWithRandomNonce(block)
	return &sessions{"weir_" + hex.EncodeToString(derived[32:]), seal, now}, err
}

// The cookies, by what follows the installation's part of their names.
const (
	sessionCookie = ""
	attemptCookie = "_sign_in"
)

// seal encrypts a value, for use under one name.
func (s *sessions) seal(name string, value any) string {
	plain, _ := json.Marshal(value)
	return base64.RawURLEncoding.EncodeToString(s.cipher.Seal(nil, nil, plain, []byte(name)))
}

// unseal reads a value, and reports whether the installation sealed it under that name.
func (s *sessions) unseal(name, text string, into any) bool {
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return false
	}
	plain, err := s.cipher.Open(nil, nil, sealed, []byte(name))
	return err == nil && json.Unmarshal(plain, into) == nil
}

// open unseals a cookie.
func (s *sessions) open(r *http.Request, name string, into any) bool {
	cookie, err := r.Cookie(s.cookie + name)
	return err == nil && s.unseal(name, cookie.Value, into)
}

// put seals a value into a cookie. A life below zero removes the cookie.
func (s *sessions) put(w http.ResponseWriter, r *http.Request, name string, value any, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name:     s.cookie + name,
		Value:    s.seal(name, value),
		Path:     "/",
		MaxAge:   int(life.Seconds()),
		HttpOnly: true,
		Secure:   isSecure(r),
		SameSite: http.SameSiteLaxMode,
	})
}

func isSecure(r *http.Request) bool {
	return r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https"
}

// read returns a request's session, or the zero one if it has none that is still good.
func (s *sessions) read(r *http.Request) (found session) {
	if !s.open(r, sessionCookie, &found) || found.Expires <= s.now().Unix() {
		return session{}
	}
	return found
}

// start replaces the browser's session with a new one, of a token, a person or nobody.
func (s *sessions) start(w http.ResponseWriter, r *http.Request, started session, life time.Duration) session {
	started.CSRF, started.Expires = rand.Text(), s.now().Add(life).Unix()
	s.put(w, r, sessionCookie, started, life)
	return started
}

// next is where the address says to go after signing in.
func (v *visit) next() string {
	next := v.query("next")
	// A browser reads "//host" and "/\host" as another site, and drops tabs and line breaks first.
	if !strings.HasPrefix(next, "/") || strings.HasPrefix(next, "//") || strings.Contains(next, `\`) || strings.ContainsAny(next, "\t\r\n") {
		return "/"
	}
	return next
}

// signInForm is what the sign-in page shows.
type signInForm struct {
	// Problem is the token's, and Failure a provider's.
	Problem, Failure string
	Providers        []link
	Action           string
}

func (v *visit) showSignIn(status int, form signInForm) error {
	if v.principal = nil; v.session.CSRF == "" {
		v.session = v.sessions.start(v.w, v.r, session{}, sessionLife)
	}
	form.Providers, form.Action = v.signInLinks(), address("/sign-in", "next", v.query("next"), "workspace", v.query("workspace"))
	return v.render(page{template: "sign-in", Title: "Sign in", status: status, Data: form})
}

func signIn(v *visit) error {
	if v.r.Method != http.MethodPost && v.principal != nil {
		return v.redirect(v.next())
	} else if v.r.Method != http.MethodPost {
		return v.showSignIn(http.StatusOK, signInForm{})
	}
	token := strings.TrimSpace(v.inputs["token"])
	principal, err := v.api.Catalog.Authenticate(token)
	if fault.Is(err, fault.Unauthenticated) {
		err = &fault.Error{Kind: fault.Unauthenticated, Message: "That is not a workspace token, or it has been revoked."}
	} else if err == nil {
		err = principal.Require(look)
	}
	if err != nil {
		status, message := v.api.Explain(v.ctx, err)
		return v.showSignIn(status, signInForm{Problem: message})
	}
	v.sessions.start(v.w, v.r, session{Token: token}, sessionLife)
	return v.redirect(v.next())
}

func signOut(v *visit) error {
	v.sessions.start(v.w, v.r, session{}, sessionLife)
	if someone := v.session.Person; someone != nil && someone.Workspace != catalog.DefaultWorkspace {
		return v.redirect(address("/sign-in", "workspace", someone.Workspace))
	}
	return v.redirect("/sign-in")
}

// authenticate checks the session anew, so that it ends when its token is revoked or its person's rule changes.
func (v *visit) authenticate() {
	principal, _ := v.api.Catalog.Authenticate(v.session.Token)
	if v.session.Person != nil {
		principal = v.principalOf(v.session.Person)
	}
	if principal != nil && principal.Can(look) {
		v.principal, v.ctx = principal, auth.With(v.ctx, principal)
		v.workspace = v.api.Catalog.Refresh().SeenBy(principal)
	}
}
