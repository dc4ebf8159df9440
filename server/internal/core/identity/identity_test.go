package identity

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/outbound"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func claimsOf(text string) (claims Claims) {
	_ = json.Unmarshal([]byte(text), &claims)
	return claims
}

func TestAPathFindsNestedAndDottedClaims(t *testing.T) {
	claims := claimsOf(`{"one": "a", "list": ["a", 7, 1.5, null, "", {}, 9007199254740993], "realm": {"roles": ["b"]}, "https://x.example/groups": ["c"],
		"https://x.example/app": {"team.ids": "d"}, "resource": {"my.client": {"roles": "e"}}, "a.b": "whole", "a": {"b": "nested"}}`)
	for path, want := range map[string][]string{
		"one": {"a"}, "list": {"a", "7"}, "realm.roles": {"b"}, "https://x.example/groups": {"c"}, "https://x.example/app.team.ids": {"d"},
		"resource.my.client.roles": {"e"}, "a.b": {"whole"}, "realm": nil, "one.more": nil, "": nil, ".": nil,
	} {
		if got := claims.Values(path); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", path, got, want)
		}
	}
}

func TestGroupsThatCannotBeReadDoNotGetTheDefaultGroup(t *testing.T) {
	provider := &catalog.Provider{Spec: &weirv1.IdentityProvider{Mappings: []*weirv1.GroupMapping{{Value: "contractors"}}}}
	for rest, hidden := range map[string]bool{
		`"groups": {"a": 1}`: true, `"groups": [{"name": "contractors"}]`: true, `"_claim_names": {"groups": "src1"}`: true, `"hasgroups": true`: true,
		`"groups": []`: false, `"groups": "eng"`: false, `"_claim_names": {"address": "src1"}`: false,
	} {
		if _, err := callerBy(provider, claimsOf(`{"sub": "ann", `+rest+`}`)); (err != nil) != hidden {
			t.Errorf("%s: got %v", rest, err)
		}
	}
}

func TestVerifiedClaimsGoToTheFirstProviderThatAcceptsThem(t *testing.T) {
	tx := catalog.Scratch()
	for name, audiences := range map[string][]string{"b": {"web", "cli"}, "a": {"web"}} {
		group := must(tx.CreateGroup(&weirv1.CreateGroupRequest{Metadata: &weirv1.GroupMetadata{ExternalEntityId: name}, Models: []*weirv1.ModelConfig{{Slug: "*"}}}))
		spec := &weirv1.IdentityProvider{Name: name, Issuer: "https://id.example.com", Audiences: audiences, Mappings: []*weirv1.GroupMapping{{Value: "eng", Group: &name}}}
		if err := tx.PutProvider(spec, func(string) string { return group.ID() }); err != nil {
			t.Fatal(err)
		}
	}
	for rest, want := range map[string]string{
		`"aud": "web", "groups": "eng"`: "a", `"aud": ["cli"], "groups": ["eng"]`: "b", `"azp": "cli", "groups": "eng"`: "b",
		`"aud": "other", "groups": "eng"`: "invalid_api_key", `"aud": [], "azp": "cli", "groups": "eng"`: "invalid_api_key", `"aud": "web"`: "unknown_group",
	} {
		caller, err := CallerOf(tx.Workspace, claimsOf(`{"iss": "https://id.example.com", "sub": "ann", `+rest+`}`))
		if err != nil && fault.From(err).Code != want || err == nil && (tx.AnyGroup(caller.Group).ExternalID() != want || caller.User != "ann") {
			t.Errorf("%s: got %+v and %v, want %s", rest, caller, err, want)
		}
	}
}

func TestOnlySoundSigningKeysAreKept(t *testing.T) {
	private, weak := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(rsa.GenerateKey(rand.Reader, 1024))
	published := []json.RawMessage{[]byte(`{"kty": "new"}`), []byte(`7`)}
	for _, key := range []jose.JSONWebKey{
		{Key: private.Public(), KeyID: "good"}, {Key: private.Public(), Use: "enc"}, {Key: private}, {Key: weak.Public()}, {Key: []byte("a shared secret")},
	} {
		published = append(published, must(key.MarshalJSON()))
	}
	if got := must(parseKeys(published)).keys; len(got) != 1 || got[0].KeyID != "good" {
		t.Errorf("got %+v", got)
	}
	if _, err := parseKeys(slices.Repeat(published, maxKeys+1)); err == nil {
		t.Error("too many keys were accepted")
	}
}

func TestAFailedFetchIsExplainedWithoutQuotingTheProvider(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		realm, _, _ := strings.Cut(r.URL.Path[1:], "/")
		self := "http://" + r.Host + "/" + realm
		switch realm {
		case "moved":
			http.Redirect(w, r, "/secret", http.StatusFound)
		case "other":
			fmt.Fprintf(w, `{"issuer": "secret", "jwks_uri": %q}`, self)
		case "bare":
			fmt.Fprintf(w, `{"issuer": %q}`, self)
		case "keyless":
			fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": %[1]q}`, self)
		case "large":
			fmt.Fprint(w, strings.Repeat(" ", maxDocument+1))
		default:
			fmt.Fprint(w, "<p>secret")
		}
	}))
	defer server.Close()
	client := outbound.NewClient([]netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")})
	for realm, want := range map[string]string{
		"moved": "answered 302", "other": "another issuer", "bare": "no jwks_uri", "keyless": "no list of keys", "large": "1 MiB", "page": "not the JSON",
	} {
		_, err := fetchKeys(t.Context(), client, source{issuer: server.URL + "/" + realm})
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s: got %q, want %q", realm, got, want)
		}
	}
}

// FuzzToken checks that any header, payload and path can be read, and that none passes without its signature.
func FuzzToken(f *testing.F) {
	f.Add(`{"alg":"ES256","kid":"k"}`, `{"exp":1e999,"nbf":-1,"a":{"b.c":[1]}}`, "a.b.c")
	f.Add(`{"alg":"ES256","crit":["b64"],"b64":false}`, `{"exp":2000000000,"aud":[[]],"a":{"":{}}}`, "a..")
	keys := []jose.JSONWebKey{{Key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).Public(), KeyID: "k"}}
	f.Fuzz(func(t *testing.T, header, payload, path string) {
		encode := base64.RawURLEncoding.EncodeToString
		parsed, err := parseToken(encode([]byte(header)) + "." + encode([]byte(payload)) + "." + encode(make([]byte, 64)))
		if err != nil {
			if !fault.Is(err, fault.Unauthenticated) {
				t.Fatal(err)
			}
			return
		}
		if signed, _ := parsed.signedBy(keys); signed || slices.Contains(parsed.claims.Values(path), "") || parsed.claims.IsFor(nil) {
			t.Fatalf("%s %s was misread", header, payload)
		}
	})
}
