package blackbox

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestABadProviderIsRefusedByItsField(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group()
	put := func(name string, fields M) Reply {
		return w.Do("PUT", "/v1/identity_providers/"+name, plus(M{"issuer": "https://id.example.com", "audiences": []string{Audience}}, fields))
	}
	for _, bad := range []struct {
		param  string
		fields M
	}{
		{"issuer", M{"issuer": ""}},
		{"issuer", M{"issuer": "id.example.com"}},
		{"issuer", M{"issuer": "https://id.example.com/?tenant=1"}},
		{"issuer", M{"issuer": "https://ann:secret@id.example.com"}},
		{"jwks_url", M{"jwks_url": "file:///keys"}},
		{"audiences", M{"audiences": []string{}}},
		{"audiences[1]", M{"audiences": []string{"a", ""}}},
		{"user_claim", M{"user_claim": strings.Repeat("c", 256)}},
		{"default_group", M{"default_group": "nobody"}},
		{"mappings[0].group", mapping("eng", "nobody")},
		{"mappings[0].value", mapping("", group)},
		{"mappings[1].value", mapping("eng", group, "eng", "")},
		{"mappings[0]", M{"mappings": List(M{"value": "eng"})}},
		{"mappings[0]", M{"mappings": List(M{"value": "eng", "group": group, "refuse": true})}},
		{"mappings", mapping(slices.Repeat([]string{"eng", ""}, 2001)...)},
	} {
		put("corp", bad.fields).Is(400, param, bad.param)
	}
	for i := range 50 {
		put(fmt.Sprint("p", i), nil).Is(200)
	}
	put("p0", M{"user_claim": "email"}).Is(200)
	put("corp", nil).Is(400, param, "name")
}

func TestAGroupsTokenNeitherSeesNorChangesProviders(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group(named("ml"))
	provider := M{"name": "corp", "issuer": "https://id.example.com", "audiences": []string{Audience}, "default_group": "ml"}
	w.Write("PUT", corp, provider)
	lead := groupToken(w.Client, group, "manage")

	lead.Do("PUT", corp, provider).Is(403)
	lead.Do("GET", corp, nil).Is(403)
	exported := lead.Get("/v1/config")
	equal(t, "the export names the provider", strings.Contains(exported.Raw, "id.example.com"), false)
	lead.Do("POST", "/v1/config/apply", M{"config": M{"identity_providers": List(provider)}}).Is(403)
	lead.Do("POST", "/v1/config/apply", M{"config": JSON(exported.Raw), "prune": true}).Is(200)
	lead.Get("/v1/audit-log?kind=identity_provider").Has("items.#", 0)
	w.Get(corp).Has("default_group", group)
}
