package cli_test

import (
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestProvidersAreSetAppliedAndExported(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	const policy = `groups:
  ml: {models: ["*"]}
  staff: {models: ["*"]}
identity_providers:
  corp:
    issuer: https://id.example.com
    audience: weir
    mappings:
      - {value: guests, refuse: true}
      - {value: /eng/ml, group: ml, refuse: false}
    default_group: staff
`
	offline(t, policy, "check", "-f", "-").exits(0)
	weir(w, "apply", "-f", file(t, policy)).shows("+ identity provider corp")
	weir(w, "apply", "-f", file(t, policy)).shows("Nothing to change.")
	try(w.Client, "apply", "-f", file(t, strings.Replace(policy, "group: ml", "group: mll", 1))).exits(3, ":10:", "must name a group that exists")
	try(w.Client, "apply", "--prune", "-f", file(t, strings.Replace(policy, `  ml: {models: ["*"]}`, "", 1))).exits(3, "must name a group that exists")

	weir(w, "providers", "set", "corp", "--user-claim", "email").shows("User claim email", "guests (refused) /eng/ml ml (anyone else) staff")
	weir(w, "providers", "set", "corp", "--map", "CN=ml,OU=eng=ml", "--map", "temps=", "--default-group", "").
		shows("User claim email", "CN=ml,OU=eng ml temps (refused) (anyone else) (refused)")
	weir(w, "providers", "list").shows("corp https://id.example.com weir 2")
	try(w.Client, "providers", "set", "corp", "--map", "ml").exits(2, "VALUE=GROUP")
	try(w.Client, "providers", "set", "new", "--audience", "weir").exits(3, "issuer")

	w.Write("DELETE", Groups+"/"+w.Get("/v1/identity_providers/corp").Text("mappings.0.group"), nil)
	weir(w, "providers", "get", "corp").shows("CN=ml,OU=eng (refused)")
	for _, export := range [][]string{{"export"}, {"export", "--json"}} {
		weir(w, "apply", "--prune", "-f", file(t, weir(w, export...).shows("CN=ml,OU=eng").out)).shows("Nothing to change.")
	}
	weir(w, "apply", "--prune", "-f", file(t, `groups: {staff: {models: ["*"]}}`)).shows("- identity provider corp")
	try(w.Client, "providers", "delete", "corp").exits(4)
	w.Get("/v1/audit-log?kind=identity_provider").Has("items.#.action", []string{"delete", "update", "update", "create"}, "items.0.spec.user_claim", "email")
}

func TestACallerWithoutAKeyIsExplainedAndReported(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Group(M{"metadata": M{"external_entity_id": "ml"}}, Policy(List(RPM(5))))
	w.Write("PUT", "/v1/gateway/users/ann", Policy(List(TPM(40))))
	w.Settle(w.Reserve("", 40, M{"group": "ml", "user_id": "ann"}), 40).Is(200)

	weir(w, "explain", "--group", "ml", "--user", "ann", Model).shows("Key - Group ml (independent) User ann", "group ml rpm 5 1 4", "The tpm limit at the user layer has nothing left.")
	weir(w, "explain", "--group", "ml", "other").shows("The caller may not call this model")
	try(w.Client, "explain", "--user", "ann", "wk_abc", Model).exits(2, "--user needs --group")
	weir(w, "usage", "--dim", "key").shows("(no key) - 1 0")
}
