package servertest

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
)

// Model is the slug that the helpers use unless told otherwise.
const Model = "acme/chat"

// Groups is the path of the groups.
const Groups = "/v1/gateway/groups"

// M is a JSON object.
type M = map[string]any

func merged(into M, more []M) M {
	for _, fields := range more {
		maps.Copy(into, fields)
	}
	return into
}

// Limit returns a limit, with any further fields.
func Limit(kind, unit string, threshold int64, more ...M) M {
	return merged(M{"type": kind, "unit": unit, "threshold": threshold}, more)
}

// RPM returns a limit on requests a minute.
func RPM(threshold int64, more ...M) M { return Limit("REQUEST", "MINUTE", threshold, more...) }

// TPM returns a limit on tokens a minute.
func TPM(threshold int64, more ...M) M { return Limit("TOKEN", "MINUTE", threshold, more...) }

// Slots returns a limit on concurrency.
func Slots(threshold int64) M { return M{"type": "CONCURRENT_REQUEST", "threshold": threshold} }

// Budget returns a limit on cost.
func Budget(unit, usd string, more ...M) M {
	return merged(M{"type": "COST", "unit": unit, "usd": usd}, more)
}

// List returns a JSON list of objects.
func List(items ...M) []M { return append([]M{}, items...) }

// Policy returns the field of a policy with these limits, and any further fields in it.
func Policy(limits []M, more ...M) M { return M{"policy": merged(M{"limits": limits}, more)} }

// OnModel returns the field that lists Model under these limits.
func OnModel(limits ...M) M {
	rates, quotas := List(), List()
	for _, limit := range limits {
		if unit := limit["unit"]; slices.Contains([]any{"HOUR", "DAY", "WEEK", "MONTH", "TOTAL"}, unit) {
			quotas = append(quotas, limit)
		} else {
			rates = append(rates, limit)
		}
	}
	return M{"models": List(M{"slug": Model, "rate_limits": rates, "usage_limits": quotas})}
}

// Midday returns a policy's field for a time zone in which no day will end during a test in real time.
func Midday() M { return M{"time_zone": fmt.Sprintf("Etc/GMT%+d", time.Now().UTC().Hour()-12)} }

// Cascading is the field that makes a group the root of a cascading tree.
var Cascading = M{"hierarchy": M{"limit_enforcement": "CASCADING"}}

// Under returns the field that makes a group a child.
func Under(parent string) M { return M{"hierarchy": M{"parent_group_id": parent}} }

var groupCount atomic.Int64

// GroupBody returns a request for an independent root that lists Model, with any fields replaced.
func GroupBody(fields ...M) M {
	name := fmt.Sprint("tenant-", groupCount.Add(1))
	return merged(M{"metadata": M{"external_entity_id": name}, "models": List(M{"slug": Model}), "hierarchy": M{}}, fields)
}

// NewWorkspace creates a workspace, and returns a client of the same replica with its token.
func (c *Client) NewWorkspace(name string) *Client {
	c.T.Helper()
	return c.As(c.Write(http.MethodPost, "/v1/workspaces", M{"name": name}).Text("token"))
}

// Group creates a group from GroupBody, and returns its id.
func (c *Client) Group(fields ...M) string {
	c.T.Helper()
	return c.Write(http.MethodPost, Groups, GroupBody(fields...)).Text("id")
}

// Patch changes a group.
func (c *Client) Patch(group string, fields ...M) Reply {
	c.T.Helper()
	return c.Write(http.MethodPatch, Groups+"/"+group, merged(M{}, fields))
}

// Key mints a key, and returns its secret.
func (c *Client) Key(group string, fields ...M) string {
	c.T.Helper()
	return c.Write(http.MethodPost, Groups+"/"+group+"/api_keys", merged(M{}, fields)).Text("api_key")
}

// Price prices a model, in dollars for a million tokens.
func (c *Client) Price(slug, input, output string, more ...M) {
	c.T.Helper()
	c.Write(http.MethodPut, "/v1/gateway/models/"+slug, merged(M{"price": M{"input_usd_per_million": input, "output_usd_per_million": output}}, more))
}

// AdmitBody returns a request for some input tokens of Model, with any fields replaced.
func AdmitBody(key string, tokens int64, fields ...M) M {
	return merged(M{"api_key": key, "model": Model, "input_tokens": tokens}, fields)
}

// Admit sends AdmitBody.
func (c *Client) Admit(key string, tokens int64, fields ...M) Reply {
	c.T.Helper()
	return c.Do(http.MethodPost, "/v1/admit", AdmitBody(key, tokens, fields...))
}

// Reserve admits a request that must be allowed, and returns its reservation.
func (c *Client) Reserve(key string, tokens int64, fields ...M) string {
	c.T.Helper()
	return c.Admit(key, tokens, fields...).Is(http.StatusOK, "allowed", true).Text("reservation")
}

// Settle reports some input tokens, with any fields of the request replaced.
func (c *Client) Settle(reservation string, tokens int64, fields ...M) Reply {
	c.T.Helper()
	return c.Do(http.MethodPost, "/v1/settle", merged(M{"reservation": reservation, "usage": M{"input_tokens": tokens, "output_tokens": 0}}, fields))
}

// Passes sends the same request some times, over the replicas in turn, and counts those allowed.
func (w *Weir) Passes(times int, key string, tokens int64, fields ...M) (passed int) {
	w.T.Helper()
	for i := range times {
		if reply := w.On(i).Admit(key, tokens, fields...); reply.Status == http.StatusOK {
			passed++
		} else {
			reply.Is(http.StatusTooManyRequests)
		}
	}
	return passed
}
