package servertest

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"sync"
)

// The client that a Directory knows.
const (
	ClientID     = "console"
	ClientSecret = "a client's secret"
)

// Directory makes an Issuer sign people in with the code flow. It asks them nothing.
type Directory struct {
	*Issuer
	mu sync.Mutex
	// visitor has the claims of the next ID token, and userInfo those of the next user info.
	visitor, userInfo M
	// codes has the request that each unused code was given for.
	codes map[string]url.Values
}

// NewDirectory adds the code flow to an issuer.
func NewDirectory(issuer *Issuer) *Directory {
	d := &Directory{Issuer: issuer, codes: map[string]url.Values{}}
	issuer.mux.HandleFunc("GET /authorize", d.authorize)
	issuer.mux.HandleFunc("POST /token", d.trade)
	issuer.mux.HandleFunc("GET /me", func(w http.ResponseWriter, r *http.Request) {
		d.mu.Lock()
		defer d.mu.Unlock()
		if r.Header.Get("Authorization") != "Bearer access" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_ = json.NewEncoder(w).Encode(d.userInfo)
	})
	return d
}

// Expect says who signs in next: by the claims of their ID token, as for Token, and of their user info.
func (d *Directory) Expect(idToken M, userInfo ...M) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.visitor, d.userInfo = idToken, merged(M{"sub": "ann"}, userInfo)
}

func (d *Directory) authorize(w http.ResponseWriter, r *http.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	asked, code := r.URL.Query(), rand.Text()
	if asked.Get("response_type") != "code" || asked.Get("code_challenge_method") != "S256" || !strings.HasPrefix(asked.Get("scope"), "openid") {
		http.Error(w, "not OpenID's code flow with PKCE", http.StatusBadRequest)
		return
	}
	d.codes[code] = asked
	http.Redirect(w, r, asked.Get("redirect_uri")+"?"+url.Values{"code": {code}, "state": asked["state"]}.Encode(), http.StatusFound)
}

func (d *Directory) trade(w http.ResponseWriter, r *http.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	id, secret, _ := r.BasicAuth()
	asked, proof := d.codes[r.FormValue("code")], sha256.Sum256([]byte(r.FormValue("code_verifier")))
	var reply M
	switch {
	case id != ClientID || secret != url.QueryEscape(ClientSecret):
		w.WriteHeader(http.StatusUnauthorized)
		reply = M{"error": "invalid_client", "error_description": r.Form.Encode()}
	case asked.Get("code_challenge") != base64.RawURLEncoding.EncodeToString(proof[:]) || asked.Get("redirect_uri") != r.FormValue("redirect_uri"):
		w.WriteHeader(http.StatusBadRequest)
		reply = M{"error": "invalid_grant"}
	default:
		delete(d.codes, r.FormValue("code"))
		reply = M{"access_token": "access", "token_type": "Bearer", "id_token": d.Token(M{"aud": ClientID, "nonce": asked.Get("nonce")}, d.visitor)}
	}
	_ = json.NewEncoder(w).Encode(reply)
}

// SignInAt makes an issuer the identity provider "corp", for the console alone, with any further fields of its sign_in.
func (c *Client) SignInAt(issuer string, rules []M, fields ...M) Reply {
	c.T.Helper()
	signIn := merged(M{"client_id": ClientID, "client_secret": ClientSecret, "rules": rules}, fields)
	return c.TryWrite(http.MethodPut, "/v1/identity_providers/corp", M{"issuer": issuer, "sign_in": signIn})
}
