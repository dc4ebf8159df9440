package upgrade

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// scene is a workspace of the released server.
type scene struct {
	*Client
	t *testing.T
	// site has the stores, and no server.
	site *Weir
	// pages has the routes whose replies must be the same after the upgrade.
	pages []string
}

// A holding has the released server store something, and returns what checks it on today's.
type holding func(old *scene) (check func(now *Client))

// holdings gains a row when a release gains a feature. They are stored in order and checked in
// reverse, so those that last only a minute come last.
var holdings = []struct {
	name  string
	store holding
}{
	{"configuration", configuration},
	{"secrets", secrets},
	{"deliveries", deliveries},
	{"spend", spend},
	{"reservations", reservations},
	{"windows", windows},
}

const left = "tokens.remaining"

var dryRun = M{"dry_run": true}

func keyPath(group, key string) string {
	prefix, _, _ := strings.Cut(key, ".")
	return Groups + "/" + group + "/api_keys/" + prefix
}

// configuration sets every field of the release.
func configuration(old *scene) func(*Client) {
	old.Write("PATCH", "/v1/workspace", M{"webhook_secret": "a-secret-for-this-test-alone", "public_key": strings.Repeat("A", 43) + "=",
		"alert_webhook_url": NewReceiver(old.t).URL})
	old.Write("PUT", "/v1/gateway/models/"+Model, M{"policy": M{"limits": List(Slots(50))}, "price": M{"input_usd_per_million": "3",
		"output_usd_per_million": "15", "cached_input_usd_per_million": "0.3", "cache_write_usd_per_million": "3.75"}})
	old.Write("PUT", "/v1/gateway/users/owner", Policy(List(Limit("UNCACHED_INPUT_TOKEN", "SECOND", 9000), Limit("INPUT_TOKEN", "MONTH", 9000))))
	root := old.Group(Cascading, OnModel(TPM(8000), Limit("TOKEN", "DAY", 9000)), Policy(
		List(Budget("MONTH", "12.5", M{"soft": true, "alert_at_percent": []int{50}}), RPM(600, M{"algorithm": "TOKEN_BUCKET", "burst_percent": 50})), M{
			"end_user_limits": List(RPM(3)), "tiers": M{"paid": M{"limits": List(Limit("OUTPUT_TOKEN", "MINUTE", 250))}}, "ip_limits": List(RPM(99)),
			"require_end_user": true, "algorithm": "FIXED_WINDOW", "time_zone": "Europe/Berlin", "default_output_tokens": 20,
			"on_exceed": "QUEUE", "on_budget_exceeded": "REJECT_WRITES", "max_wait_seconds": 1, "fallback_chain": []string{"a", "b"},
			"burst":    M{"multiplier": 1.5, "duration_seconds": 60, "triggers_per_day": 2, "cooldown_seconds": 5},
			"schedule": List(M{"cron": "0 0-5 * * *", "limits": List(RPM(7))}, M{"from": "2020-12-24", "until": "2020-12-26", "limits": List(RPM(1))}),
			"alerts":   M{"webhook_url": NewReceiver(old.t).URL}}))
	old.Group(Policy(List(Budget("DAY", "5")), M{"brake": M{"at_percent": 95, "limits": List(RPM(5))}}))
	team := old.Group(Under(root), M{"metadata": M{"external_entity_id": "équipe", "name": "Team", "layer": "team"}})
	deleted := old.Group(Under(root))
	orphan := old.Key(deleted)
	old.Write("DELETE", Groups+"/"+deleted, nil)
	old.Write("PUT", Groups+"/"+team+"/end_users/用户", M{"tier": "paid"})
	old.Write("PUT", Groups+"/"+team+"/end_users/ada", M{"limits": List(TPM(30))})
	key := old.Key(team, M{"name": "web", "user_id": "owner", "models": []string{Model}, "expires_at": "2099-01-01T00:00:00Z"}, Policy(List(Slots(4))))
	reader := old.Write("POST", "/v1/tokens", M{"name": "reader", "scopes": []string{"read"}}).Text("token")
	old.pages = []string{"/v1/workspace", "/v1/tokens", Groups, Groups + "/" + team + "/api_keys", Groups + "/" + team + "/end_users",
		"/v1/gateway/users", "/v1/gateway/models", "/v1/audit-log"}
	return func(now *Client) {
		now.Admit(key, 0, M{"end_user": "用户"}).Is(200, "tokens.limit", 250, left, 230)
		now.Admit(key, 31, M{"end_user": "ada"}).Is(429)
		now.Admit(key, 0).Has("error.code", "end_user_required")
		now.Admit(orphan, 0).Is(401)
		now.As(reader).Get(Groups)
		now.As(reader).Admit(key, 0).Is(403)
	}
}

func secrets(old *scene) func(*Client) {
	home, other := old.Group(), old.Group()
	register := func(c *Client, secret string) Reply {
		return c.Do("POST", Groups+"/"+other+"/api_keys/register", M{"key": secret})
	}
	const registered = "sk/Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf"
	register(old.Client, registered).Is(200)
	revoked, rotatedAway := old.Key(home), old.Key(home)
	old.Write("DELETE", keyPath(home, revoked), nil)
	inGrace := old.Write("POST", keyPath(home, rotatedAway)+"/rotate", nil).Text("api_key")
	latest := old.Write("POST", keyPath(home, rotatedAway)+"/rotate", M{"grace_seconds": 3600}).Text("api_key")

	// The release let a minted secret be registered as a second key.
	twice, twiceAndRevoked := old.Key(home), old.Key(home)
	register(old.Client, twice).Is(200)
	register(old.Client, twiceAndRevoked).Is(200)
	old.Write("DELETE", keyPath(home, twiceAndRevoked), nil)
	equal(old.t, "pairs that the manual's query finds", old.site.Number("SELECT count(*) FROM ("+manualsQuery(old.t)+") AS pairs"), 2)
	return func(now *Client) {
		for secret, status := range map[string]int{registered: 200, inGrace: 200, latest: 200, twice: 200, revoked: 401, rotatedAway: 401, twiceAndRevoked: 401} {
			register(now, secret).Is(400, "error.param", "key")
			now.Admit(secret, 0).Is(status)
		}
		now.Admit(twice, 0).Is(200, "group_id", home)
		// The release kept no hash of a secret that it rotated away, so that is told by its form.
		Eventually(old.t, "keys can be imported", func() bool { return importKey(now, home, "key", latest).Status == 200 })
		importKey(now, other, "key", rotatedAway).Is(400, "error.code", "already_exists")
		importKey(now, other, "sha256", fmt.Sprintf("%x", sha256.Sum256([]byte(rotatedAway)))).Is(200)
		now.Admit(rotatedAway, 0).Is(401)
		own := now.Write("POST", Groups+"/"+other+"/api_keys/"+url.PathEscape(twiceAndRevoked[:16])+"/rotate", nil).Text("api_key")
		now.Admit(own, 0).Is(200, "group_id", other)
	}
}

// deliveries leaves one delivery that has been given up, and one that is still being tried.
func deliveries(old *scene) func(*Client) {
	receiver := NewReceiver(old.t)
	receiver.Answer(500)
	old.Write("PATCH", "/v1/workspace", M{"billing_webhook_url": receiver.URL})
	key := old.Key(old.Group())
	await := func(c *Client, status string) (found Reply) {
		Eventually(old.t, "a delivery is "+status, func() bool {
			found = c.Get(Deliveries + "?status=" + status)
			return found.Get("items.#").Int() > 0
		})
		return found
	}
	old.Settle(old.Reserve(key, 1, M{"request_id": "given up"}), 11).Is(200)
	await(old.Client, "RETRYING")
	Eventually(old.t, "the delivery has failed for a day", func() bool {
		// An attempt in progress writes back the time that it read.
		if old.site.Number("SELECT count(*) FROM webhook_deliveries WHERE due_ms IS NULL") > 0 {
			return true
		}
		old.site.Number("UPDATE webhook_deliveries SET failing_ms = 1 RETURNING 1")
		return false
	})
	failed := await(old.Client, "FAILED").Text("items.0.id")
	old.Settle(old.Reserve(key, 1, M{"request_id": "pending"}), 22).Is(200)
	await(old.Client, "RETRYING")
	old.pages = []string{Deliveries + "?status=FAILED"}
	return func(now *Client) {
		tokensOf := func(count int) map[string]int64 {
			Eventually(old.t, "the events have arrived", func() bool { return len(receiver.Events()) >= count })
			tokens := map[string]int64{}
			for _, event := range receiver.Events() {
				tokens[event.Text("requestId")] += event.Get("tokens.inputTokens").Int()
			}
			return tokens
		}
		receiver.Answer(200)
		equal(old.t, "delivered by itself", fmt.Sprint(tokensOf(1)), "map[pending:22]")
		now.Write("POST", Deliveries+"/"+failed+"/resend", nil)
		equal(old.t, "delivered after a resend", fmt.Sprint(tokensOf(2)), "map[given up:11 pending:22]")
	}
}

func spend(old *scene) func(*Client) {
	old.Price(Model, "1000", "1000")
	root := old.Group(Cascading, Policy(List(Budget("MONTH", "1")), Midday()))
	key := old.Key(old.Group(Under(root), Policy(List(Limit("TOKEN", "DAY", 800)), Midday(), M{"end_user_limits": List(Limit("REQUEST", "DAY", 1))})))
	sibling := old.Key(old.Group(Under(root)))
	settled := old.Reserve(key, 100, M{"end_user": "ada"})
	old.Settle(settled, 600, M{"metadata": M{"order": 7}}).Is(200)
	old.Settle(old.Reserve(sibling, 250), 250).Is(200)
	old.pages = []string{"/v1/gateway/events"}
	return func(now *Client) {
		now.Settle(settled, 1).Is(200, "duplicate", true, "tokens", 600, "cost_usd", "0.6")
		now.Admit(key, 0, dryRun).Is(200, left, 200)
		now.Admit(key, 0, M{"end_user": "ada"}).Is(429, "error._extra.layer", "end_user")
		now.Admit(sibling, 151).Is(429, "error.code", "budget_limit")
		now.Admit(sibling, 150).Is(200)
	}
}

func reservations(old *scene) func(*Client) {
	old.Price(Model, "3", "15")
	key := old.Key(old.Group(Policy(List(Slots(2), Limit("TOKEN", "DAY", 1000)), Midday())))
	expired := old.Reserve(key, 7, M{"lease_seconds": 1})
	Eventually(old.t, "a lease has ended", func() bool { return old.site.Number("SELECT count(*) FROM ledger WHERE status = 'expired'") == 1 })
	retry := M{"lease_seconds": 3600, "request_id": "again"}
	first, second := old.Reserve(key, 300, retry), old.Reserve(key, 200, M{"lease_seconds": 3600})
	// A reservation keeps the price at which it was admitted.
	old.Price(Model, "30", "150")
	return func(now *Client) {
		now.Admit(key, 0).Is(429, "error.code", "concurrency_limit")
		equal(old.t, "the retry's reservation", now.Reserve(key, 300, retry), first)
		now.Do("POST", "/v1/renew", M{"reservation": second, "lease_seconds": 7200}).Is(200)
		now.Settle(first, 100).Is(200, "duplicate", false, "cost_usd", "0.0003")
		now.Settle(first, 999).Is(200, "duplicate", true, "tokens", 100)
		now.Admit(key, 0, dryRun).Is(200, left, 1000-7-100-200)
		now.Settle(expired, 50).Is(200, "duplicate", false)
		now.Settle(second, 0, M{"usage": M{"input_tokens": 300, "output_tokens": 100, "reasoning_tokens": 60, "uses": M{"web_search": 1}}}).
			Is(200, "duplicate", false, "cost_usd", "0.0024")
		now.Admit(key, 0).Is(200, left, 1000-50-100-400)
		now.Admit(key, 0).Is(200)
		now.Admit(key, 0).Is(429, "error.code", "concurrency_limit")
		now.Get("/v1/gateway/events").Has("items.#", 3)
	}
}

func windows(old *scene) func(*Client) {
	key := old.Key(old.Group(Policy(List(RPM(3), TPM(1000)))))
	old.Settle(old.Reserve(key, 100), 600).Is(200)
	open := old.Reserve(key, 300)
	return func(now *Client) {
		if !old.site.Config.Shared() {
			// An embedded server's windows start empty at every start.
			now.Admit(key, 0).Is(200, "requests.limit", 3, "tokens.limit", 1000)
			return
		}
		now.Admit(key, 101).Is(429, "error.code", "tpm_limit")
		now.Settle(open, 50).Is(200)
		now.Admit(key, 350).Is(200, left, 0)
		now.Admit(key, 0).Is(429, "error.code", "rpm_limit")
	}
}
