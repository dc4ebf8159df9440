package blackbox

import (
	"crypto/rand"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// subtreeCases has an entry for each method that a group's token may call. It returns requests about the place p,
// which must succeed when p is inside the subtree. own is another place inside it. A method that only reads
// is also called with each of p's ids and names in the field of that name, so its entry need not list filters.
var subtreeCases = map[string]func(p, own Place) []M{
	"GetWorkspace": plain,
	"ListTokens":   plain,
	"CreateToken":  func(p, _ Place) []M { return List(M{"name": "n", "scopes": []string{"read"}, "group_id": p.Group}) },
	"RevokeToken":  func(p, _ Place) []M { return List(M{"token_id": p.Token}) },

	"ListGroups":    plain,
	"GetGroup":      ofGroup,
	"GetGroupUsage": ofGroup,
	"DeleteGroup":   ofGroup,
	"CreateGroup":   func(p, _ Place) []M { return List(GroupBody(Under(p.Group))) },
	"UpdateGroup":   func(p, _ Place) []M { return List(M{"group_id": p.Group, "disabled": true, "update_mask": "disabled"}) },
	"MoveGroup":     func(p, own Place) []M { return List(M{"group_id": own.Group, "parent_group_id": p.Group}) },

	"ListKeys":  ofGroup,
	"CreateKey": ofGroup,
	"GetKey":    ofKey,
	"RotateKey": ofKey,
	"RevokeKey": ofKey,
	"FindKey":   func(p, _ Place) []M { return List(M{"sha256": p.Hash}) },
	"UpdateKey": func(p, _ Place) []M {
		return List(M{"group_id": p.Group, "prefix": p.Key, "name": "n", "update_mask": "name"})
	},
	"RegisterKey": func(p, _ Place) []M { return List(M{"group_id": p.Group, "key": rand.Text() + rand.Text()}) },
	"ImportKeys": func(p, _ Place) []M {
		return List(M{"keys": List(M{"group": p.Group, "key": rand.Text()})}, M{"keys": List(M{"group": p.External, "key": rand.Text()})})
	},
	"MoveKey": func(p, own Place) []M {
		return List(M{"from_group_id": p.Group, "prefix": p.Key, "group_id": own.Group}, M{"from_group_id": own.Group, "prefix": own.Key, "group_id": p.Group})
	},

	"ListEndUsers":  ofGroup,
	"GetEndUser":    ofEndUser,
	"PutEndUser":    ofEndUser,
	"DeleteEndUser": ofEndUser,
	"UpdateEndUser": func(p, _ Place) []M { return List(M{"group_id": p.Group, "end_user": p.EndUser, "disabled": true}) },

	"ListGrants":    plain,
	"GetGrant":      ofGrant,
	"WithdrawGrant": ofGrant,
	"CreateGrant":   func(p, _ Place) []M { return List(grantOf(M{"group_id": p.Group}), grantOf(M{"key": p.Key})) },

	"ExportConfig": func(_, _ Place) []M { return List(M{}, M{"imported_prices": true}) },
	"ApplyConfig": func(p, _ Place) []M {
		return List(M{"config": M{"groups": List(M{"external_entity_id": p.External, "standalone": true, "keep_models": true, "name": "n"})}})
	},

	"ListBillingEvents": func(p, _ Place) []M {
		return List(M{}, M{"api_keys": []string{p.Key}}, M{"external_entity_ids": []string{p.External}})
	},
	"ListAuditEntries": func(p, _ Place) []M { return List(M{}, M{"id": p.Group}, M{"id": p.Key}, M{"actor": p.Token}) },
	"SearchKeys": func(p, _ Place) []M {
		return List(M{}, M{"query": p.Key}, M{"query": p.Key + ".secret"}, M{"query": p.External})
	},
	"DryRun": func(p, _ Place) []M {
		return List(M{"group_id": p.Group, "model": Model, "input_tokens": 999_999_999}, M{"key": p.Key, "model": Model, "input_tokens": 5})
	},
	"ListDenials":         plain,
	"ListRequests":        plain,
	"ListCounters":        plain,
	"ListFullest":         plain,
	"GetTimeseries":       plain,
	"ListEvents":          plain,
	"ListRecommendations": plain,
	"ListUsage":           func(_, _ Place) []M { return append(byEachDimension(M{}), M{"tree": true}) },
	"ListTop":             func(_, _ Place) []M { return byEachDimension(M{"by": "tokens"}) },
}

func plain(_, _ Place) []M     { return List(M{}) }
func ofGroup(p, _ Place) []M   { return List(M{"group_id": p.Group}) }
func ofKey(p, _ Place) []M     { return List(M{"group_id": p.Group, "prefix": p.Key}) }
func ofEndUser(p, _ Place) []M { return List(M{"group_id": p.Group, "end_user": p.EndUser}) }
func ofGrant(p, _ Place) []M   { return List(M{"grant_id": p.Grant}) }

func grantOf(holder M) M {
	return plus(holder, M{"type": "TOKEN", "unit": "DAY", "amount": 1, "idempotency_key": rand.Text()})
}

func byEachDimension(request M) (requests []M) {
	// The first is also sent with each filter, and the earlier history of a group that has moved in has a marked end user.
	for _, dim := range []string{"end_user", "group", "key", "user", "ip", "model"} {
		requests = append(requests, plus(request, M{"dim": dim}))
	}
	for _, rollup := range []string{"1", "2", "group"} {
		requests = append(requests, plus(request, M{"rollup": rollup}))
	}
	return requests
}
