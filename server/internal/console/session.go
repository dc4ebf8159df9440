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

	"github.com/weir-limits/weir/server/internal/auth"
	"github.com/weir-limits/weir/server/internal/fault"
)

const sessionLife = 12 * time.Hour

// session is all that a browser's cookie holds. No replica stores anything of it.
type session struct {
	// Token is the workspace token. It is empty before signing in.
	Token string `json:"t"`
	// CSRF is the secret that each of the session's forms sends back.
	CSRF    string `json:"c"`
	Expires int64  `json:"e"`
}

// sessions seals sessions into cookies that every replica of the installation can open.
type sessions struct {
	// cookie is named after the installation, since servers on two ports of a host share their cookies.
	cookie string
	seal   cipher.AEAD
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

// read returns a request's session, or the zero one if it has none that is still good.
func (s *sessions) read(r *http.Request) (found session) {
	cookie, err := r.Cookie(s.cookie)
	if err != nil {
		return session{}
	}
	sealed, err := base64.RawURLEncoding.DecodeString(cookie.Value)
	if err != nil {
		return session{}
	}
	plain, err := s.seal.Open(nil, nil, sealed, nil)
	if err != nil || json.Unmarshal(plain, &found) != nil || found.Expires <= s.now().Unix() {
		return session{}
	}
	return found
}

// start replaces the browser's session with a new one.
func (s *sessions) start(w http.ResponseWriter, r *http.Request, token string) session {
	started := session{token, rand.Text(), s.now().Add(sessionLife).Unix()}
	plain, _ := json.Marshal(started)
	http.SetCookie(w, &http.Cookie{
		Name:     s.cookie,
		Value:    base64.RawURLEncoding.EncodeToString(s.seal.Seal(nil, nil, plain, nil)),
		Path:     "/",
		MaxAge:   int(sessionLife.Seconds()),
		HttpOnly: true,
		Secure:   r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
		SameSite: http.SameSiteLaxMode,
	})
	return started
}

func signIn(v *visit) error {
	next := v.query("next")
	// A browser reads "//host" and "/\host" as another site, and drops tabs and line breaks first.
	if !strings.HasPrefix(next, "/") || strings.HasPrefix(next, "//") || strings.Contains(next, `\`) || strings.ContainsAny(next, "\t\r\n") {
		next = "/"
	}
	if v.r.Method != http.MethodPost {
		if v.principal != nil {
			return v.redirect(next)
		}
		if v.session.CSRF == "" {
			v.session = v.sessions.start(v.w, v.r, "")
		}
		return v.render(page{template: "sign-in", Title: "Sign in"})
	}
	token := strings.TrimSpace(v.inputs["token"])
	principal, err := v.api.Catalog.Authenticate(token)
	if fault.Is(err, fault.Unauthenticated) {
		err = &fault.Error{Kind: fault.Unauthenticated, Message: "That is not a workspace token, or it has been revoked."}
	} else if err == nil {
		err = principal.Require(look)
	}
	if err != nil {
		v.principal = nil
		status, message := v.api.Explain(v.ctx, err)
		return v.render(page{template: "sign-in", Title: "Sign in", status: status, Data: message})
	}
	v.sessions.start(v.w, v.r, token)
	return v.redirect(next)
}

func signOut(v *visit) error {
	v.sessions.start(v.w, v.r, "")
	return v.redirect("/sign-in")
}

// authenticate checks the session's token anew, so that a session ends when its token is revoked.
func (v *visit) authenticate() {
	principal, err := v.api.Catalog.Authenticate(v.session.Token)
	if err == nil && principal.Can(look) {
		v.principal, v.ctx = principal, auth.With(v.ctx, principal)
		v.workspace = v.api.Catalog.Refresh().SeenBy(principal)
	}
}
