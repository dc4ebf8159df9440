package upgrade

import . "github.com/weir-limits/weir/server/internal/test/servertest"

// novelty is something that the release would misread. Today's server must refuse to store it beside
// a released replica, and must store it afterwards.
type novelty struct {
	// param is the field that the refusal names, or nil.
	param any
	// store makes the write, with the id of a group that it may change.
	store func(c *Client, group string) Reply
}

// novelties gains a row with each new field, value, scope, kind or meaning that is stored.
var novelties = []novelty{
	priceWith("cache_write_1h_usd_per_million", "6"),
	priceWith("audio_input_usd_per_million", "40"),
	priceWith("audio_output_usd_per_million", "80"),
	priceWith("reasoning_usd_per_million", "5"),
	priceWith("request_usd", "0.01"),
	priceWith("fees_usd", M{"web_search": "0.01"}),
	{"price.variants[0]", priceWith("variants", List(M{"service_tier": "flex", "price": M{"input_usd_per_million": "1"}})).store},
	quotaWith("unit", "HOUR"), quotaWith("unit", "WEEK"), quotaWith("unit", "TOTAL"), quotaWith("reset_day", 3),
	{nil, func(c *Client, group string) Reply {
		c.Patch(group, Policy(List(Limit("TOKEN", "DAY", 100))))
		return c.Do("POST", "/v1/gateway/grants", M{"group_id": group, "type": "TOKEN", "unit": "DAY", "amount": 1, "idempotency_key": "novel"})
	}},
	modelWith("price_source", "litellm"),
	modelWith("max_output_tokens", 4096),
	policyWith("end_users_per_group", true),
	policyWith("fit_output", false),
	{"disabled", func(c *Client, _ string) Reply { return c.Do("PATCH", Groups+"/"+c.Group(), M{"disabled": true}) }},
	{"disabled", func(c *Client, _ string) Reply { return c.Do("PATCH", "/v1/gateway/users/paused", M{"disabled": true}) }},
	policyWith("schedule", List(M{"from": "2020-12-24", "until": "2020-12-26", "limits": List(RPM(0))})),
	{"parent_group_id", func(c *Client, _ string) Reply {
		return c.Do("POST", Groups+"/"+c.Group()+"/move", M{"parent_group_id": c.Group()})
	}},
	{"group_id", func(c *Client, group string) Reply {
		return c.Do("POST", keyPath(group, c.Key(group))+"/move", M{"group_id": c.Group()})
	}},
	{"group_id", func(c *Client, group string) Reply {
		return c.Do("POST", "/v1/tokens", M{"name": "lead", "scopes": []string{"read"}, "group_id": group})
	}},
	{"keys", func(c *Client, group string) Reply { return importKey(c, group, "key", "sk-company-live-"+group) }},
	{"models", func(c *Client, _ string) Reply {
		return c.Do("POST", Groups, GroupBody(M{"models": List(M{"slug": "acme/*"})}))
	}},
	{"models", func(c *Client, group string) Reply {
		return c.Do("POST", Groups+"/"+group+"/api_keys", M{"models": []string{"acme/*"}})
	}},
	{"slug", func(c *Client, _ string) Reply { return c.Do("PUT", "/v1/gateway/models/novel-*", M{"policy": M{}}) }},
	{"group", func(c *Client, group string) Reply { return c.Admit("", 10, dryRun, M{"group": group}) }},
	{"scopes", func(c *Client, _ string) Reply {
		return c.Do("POST", "/v1/tokens", M{"name": "gateway", "scopes": []string{"admit", "delegate"}})
	}},
	{nil, func(c *Client, _ string) Reply {
		return c.Do("PUT", "/v1/identity_providers/novel", M{"issuer": "https://id.example.com", "audiences": []string{"weir"}})
	}},
	{"cached_input_tokens", func(c *Client, group string) Reply {
		return c.Admit(c.Key(group), 10, dryRun, M{"cached_input_tokens": 5})
	}},
}

func importKey(c *Client, group, field, value string) Reply {
	return c.Do("POST", "/v1/gateway/api_keys/import", M{"keys": List(M{"group": group, field: value})})
}

func policyWith(field string, value any) novelty {
	return novelty{"policy." + field, func(c *Client, group string) Reply {
		return c.Do("PATCH", Groups+"/"+group, M{"policy": M{field: value}})
	}}
}

func quotaWith(field string, value any) novelty {
	return novelty{"policy.limits[0]." + field, func(c *Client, group string) Reply {
		return c.Do("PATCH", "/v1/gateway/groups/"+group, Policy(List(Limit("TOKEN", "MONTH", 100, M{field: value}))))
	}}
}

func priceWith(field string, value any) novelty {
	return novelty{"price." + field, modelWith("price", M{"input_usd_per_million": "3", "output_usd_per_million": "15", field: value}).store}
}

func modelWith(field string, value any) novelty {
	return novelty{field, func(c *Client, _ string) Reply {
		record := M{"price": M{"input_usd_per_million": "3", "output_usd_per_million": "15"}}
		record[field] = value
		return c.Do("PUT", "/v1/gateway/models/novel", record)
	}}
}
