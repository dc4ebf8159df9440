package servertest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Audience is that of an Issuer's tokens, unless they say otherwise.
const Audience = "weir"

// Issuer is a small OpenID provider on loopback. A server reaches it only with the option AllowLoopback.
type Issuer struct {
	URL string
	// Fetches counts the requests for its key set.
	Fetches atomic.Int64

	t   testing.TB
	mux *http.ServeMux
	mu  sync.Mutex
	// keys has those that it publishes. It signs with the last.
	keys      []jose.JSONWebKey
	intercept http.HandlerFunc
}

// NewIssuer starts an issuer with one key.
func NewIssuer(t testing.TB) *Issuer {
	mux := http.NewServeMux()
	issuer := &Issuer{t: t, mux: mux}
	mux.HandleFunc("GET /.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(M{
			"issuer": issuer.URL, "jwks_uri": issuer.URL + "/keys",
			"authorization_endpoint": issuer.URL + "/authorize", "token_endpoint": issuer.URL + "/token", "userinfo_endpoint": issuer.URL + "/me",
		})
	})
	mux.HandleFunc("GET /keys", issuer.serveKeys)
	server := httptest.NewUnstartedServer(mux)
	issuer.URL = "http://" + server.Listener.Addr().String()
	server.Start()
	t.Cleanup(server.Close)
	issuer.Rotate()
	return issuer
}

func (i *Issuer) serveKeys(w http.ResponseWriter, r *http.Request) {
	i.Fetches.Add(1)
	i.mu.Lock()
	published, intercept := jose.JSONWebKeySet{}, i.intercept
	for _, key := range i.keys {
		published.Keys = append(published.Keys, key.Public())
	}
	i.mu.Unlock()
	if intercept != nil {
		intercept(w, r)
		return
	}
	_ = json.NewEncoder(w).Encode(published)
}

// Intercept has a handler answer the requests for the key set. With nil, the issuer does so again.
func (i *Issuer) Intercept(handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.intercept = handler
}

// NewSigningKey returns an ES256 key with a random id.
func NewSigningKey(t testing.TB) jose.JSONWebKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(jose.ES256)}
}

// Rotate publishes a new key beside the others, and signs with it from now on.
func (i *Issuer) Rotate() jose.JSONWebKey { return i.publish(NewSigningKey(i.t)) }

// RotateTo is Rotate for a key of another type.
func (i *Issuer) RotateTo(key crypto.Signer, algorithm jose.SignatureAlgorithm) jose.JSONWebKey {
	return i.publish(jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(algorithm)})
}

func (i *Issuer) publish(key jose.JSONWebKey) jose.JSONWebKey {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = append(i.keys, key)
	return key
}

// Withdraw stops publishing every key but the newest.
func (i *Issuer) Withdraw() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// Token returns a JWT for the user "ann" that lasts for a day from Start. Any claims given replace those, and
// one that is nil is left out.
func (i *Issuer) Token(claims ...M) string {
	i.mu.Lock()
	key := i.keys[len(i.keys)-1]
	i.mu.Unlock()
	return i.TokenBy(key, claims...)
}

// TokenBy is Token with another key, which need not be the issuer's.
func (i *Issuer) TokenBy(key jose.JSONWebKey, claims ...M) string {
	i.t.Helper()
	all := merged(M{"iss": i.URL, "aud": Audience, "sub": "ann", "exp": Start.Add(24 * time.Hour).Unix()}, claims)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, nil)
	if err != nil {
		i.t.Fatal(err)
	}
	signed, err := signer.Sign([]byte(canonical(all)))
	if err != nil {
		i.t.Fatal(err)
	}
	text, _ := signed.CompactSerialize()
	return text
}

// Trust makes an issuer the identity provider "corp", with any further fields.
func (c *Client) Trust(issuer *Issuer, fields ...M) Reply {
	c.T.Helper()
	return c.Write(http.MethodPut, "/v1/identity_providers/corp", merged(M{"issuer": issuer.URL, "audiences": []string{Audience}}, fields))
}
