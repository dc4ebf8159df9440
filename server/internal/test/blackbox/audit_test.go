package blackbox

import (
	"strings"
	"testing"
	"time"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestTheAuditLogSaysWhoChangedWhatWithoutSecrets(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		minted := w.Write("POST", "/v1/tokens", M{"name": "ci", "scopes": []string{"manage"}})
		ci := w.As(minted.Text("token"))
		group := ci.Group()
		w.Clock.Advance(time.Minute)
		w.Patch(group, Policy(List(RPM(7))))
		key := ci.Key(group)
		ci.Write("DELETE", keyPath(group, key), nil)

		page := w.B.Get("/v1/audit-log?limit=2").Has("items.#.action", []string{"revoke", "create"}, "items.0.kind", "key", "items.0.id", prefixOf(key))
		w.B.Get("/v1/audit-log?limit=2&cursor="+page.Text("pagination.cursor")).Has("items.#.actor", []string{"operator", minted.Text("id")},
			"items.0.time", "2026-01-14T12:01:00Z", "items.0.spec.policy.limits.0.threshold", 7, "items.0.spec.policy.limits.0.type", "REQUEST")
		w.Get("/v1/audit-log?kind=group&actor=operator&id="+group).Has("items.#.action", []string{"update"}, "pagination.has_more", false)
		all := w.Get("/v1/audit-log").Raw
		for _, secret := range []string{key, ci.Token, Token} {
			if strings.Contains(all, secret) {
				t.Errorf("the log holds a secret: %s", all)
			}
		}
		other := w.NewWorkspace("other")
		other.Get("/v1/audit-log?kind=group").Has("items.#", 0)
	})
}

func TestTheAuditLogShowsBeforeAndAfterWithoutSecrets(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		const secret = "s3cr3t-0123456789abcdef"
		group := w.Group(Policy(List(RPM(10), TPM(5))))
		key := w.Key(group)
		w.Patch(group, Policy(List(RPM(20), Budget("DAY", "3"))))
		w.Get("/v1/audit-log?id="+group).Has("items.0.before.policy.limits.0.threshold", 10, "items.0.spec.policy.limits.0.threshold", 20, "items.1.before", Absent,
			"items.0.changes", List(M{"field": "rpm", "before": "10", "after": "20"}, M{"field": "daily_budget_usd", "after": "3"}, M{"field": "tpm", "before": "5"}),
			`items.1.changes.#(field=="rpm")`, M{"field": "rpm", "after": "10"})

		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(RPM(1))))
		w.Write("DELETE", "/v1/gateway/users/ann", nil)
		w.Write("PUT", "/v1/gateway/users/ann", Policy(List(RPM(2))))
		w.Get("/v1/audit-log?kind=user").Has("items.0.before", Absent, `items.1.changes.#(field=="rpm")`, M{"field": "rpm", "before": "1"})

		for _, url := range []string{"https://u:" + secret + "@example.com/hook?t=" + secret, "https://example.com/services/" + secret} {
			w.Write("PATCH", "/v1/workspace", M{"alert_webhook_url": url, "webhook_secret": secret + url})
			w.Patch(group, Policy(nil, M{"alerts": M{"webhook_url": url}}))
		}
		w.Get("/v1/audit-log?kind=workspace").Has("items.0.changes", List(M{"field": "alert_webhook_url", "before": "https://…@example.com/hook?…", "after": "https://example.com/services/…"}))
		rotated := w.Write("POST", keyPath(group, key)+"/rotate", nil).Text("api_key")
		token := w.Write("POST", "/v1/tokens", M{"name": "n", "scopes": []string{"read"}})
		w.Write("DELETE", "/v1/tokens/"+token.Text("id"), nil)
		log := w.B.Get("/v1/audit-log").Raw
		for _, text := range []string{secret, key[16:], rotated[16:], token.Text("token"), "hash"} {
			equal(t, "the log holds "+text, strings.Contains(log, text), false)
		}
	})
}
