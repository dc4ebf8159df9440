package main

import (
	"maps"
	"net/http"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/weir-limits/weir/server/internal/core/auth"
)

// This file has what neither the protos nor the route table say.

const introduction = `Weir enforces rate limits, quotas and budgets on LLM traffic. These are its REST routes. The RPCs, the console, and the proxy's OpenAI and Anthropic routes are not described here.

The schemas give the spelling of replies: snake_case names, integers as numbers, bare enum names, and dollars as decimal strings. A request may also use camelCase, quoted numbers, dollars as numbers, enum names in any case, a date for a timestamp, and null for a field that it leaves out. Its body is read as JSON whatever its content type, and must not be compressed. It may repeat a field of the path, with the same value. An unknown or repeated field is refused by name.

PATCH replaces each field that it names whole, and keeps the rest. null clears a field, but leaves a list as it is, and [] empties a list.

A later release may add routes, fields and enum values, so ignore those that you do not know.`

// The security schemes.
const (
	workspaceToken = "workspaceToken"
	operatorToken  = "operatorToken"
	customerKey    = "customerKey"
)

// statuses names and explains each status of an error.
var statuses = map[int]struct{ name, meaning string }{
	400: {"Invalid", "The request is not valid, repeats something that must be unique, or names a closed reservation."},
	401: {"Unauthenticated", "The token or key is missing, unknown or revoked."},
	403: {"Forbidden", "The caller lacks a scope, or may not do this for another reason that the message gives."},
	404: {"NotFound", "The request names something that does not exist, or that the token cannot see."},
	413: {"TooLarge", "The request is too large. x-weir-max-bytes gives the most that a body may have."},
	500: {"Internal", "Weir is at fault, and has logged the cause."},
	503: {"Unavailable", "A store is down, or the server is overloaded or stopping. Try again."},
}

func newDocument(errorDetail protoreflect.MessageDescriptor) *document {
	doc := &document{OpenAPI: "3.1.0", Info: map[string]string{"title": "Weir", "version": "v1", "description": introduction}}
	bearer := func(description string) map[string]string {
		return map[string]string{"type": "http", "scheme": "bearer", "description": description}
	}
	doc.Components.SecuritySchemes = map[string]map[string]string{
		workspaceToken: bearer("A workspace token with the scope that the operation names. The scheme Api-Key works in place of Bearer. " +
			"A token that is confined to a group can call only the operations that have x-weir-group-tokens."),
		operatorToken: bearer("The server's WEIR_ADMIN_TOKEN. It is also a token with every scope on the workspace default."),
		customerKey:   bearer("A customer's API key or JWT. It may be sent in X-Api-Key or Api-Key instead."),
	}

	all := schemas{}
	all["Error"] = object("Error is the body of a reply whose status is not 200.", ordered[*schema]{{"error", all.message(errorDetail, sent)}})
	all["Refusal"], all["LimitDenial"] = refusal(), limitDenial()
	doc.Components.Schemas, doc.Components.Responses = all, map[string]*response{}
	for _, status := range statuses {
		doc.Components.Responses[status.name] = &response{Description: status.meaning, Content: inJSON(ref("Error"))}
	}
	doc.Components.Responses[statuses[401].name].Headers = map[string]parameter{"WWW-Authenticate": {Required: true, Schema: &schema{Const: "Bearer"}}}
	doc.Components.Responses[statuses[503].name].Headers = map[string]parameter{"Retry-After": header("integer", "Seconds to wait.")}
	return doc
}

func failures(codes ...int) map[int]*response {
	responses := map[int]*response{}
	for _, code := range codes {
		responses[code] = &response{Ref: "#/components/responses/" + statuses[code].name}
	}
	return responses
}

// object returns the schema of an object that has all of its properties.
func object(description string, properties ordered[*schema]) *schema {
	s := &schema{Type: "object", Description: description, Properties: properties}
	for _, property := range properties {
		s.Required = append(s.Required, property.name)
	}
	return s
}

func typed(description string, types ...string) *schema {
	if len(types) == 1 {
		return &schema{Type: types[0], Description: description}
	}
	return &schema{Type: types, Description: description}
}

func header(kind, description string) parameter {
	return parameter{Description: description, Schema: typed("", kind)}
}

func denial(description string, detail ordered[*schema]) *schema {
	return object(description, ordered[*schema]{{"allowed", &schema{Type: "boolean", Const: false}}, {"error", object("", detail)}})
}

func refusal() *schema {
	return denial("Refusal is a denial that no limit caused. It is meant to be sent on to the customer.", ordered[*schema]{
		{"type", typed(`The family, such as "permission_error".`, "string")},
		{"code", typed(`"invalid_api_key", "model_not_allowed", "model_not_priced", "disabled", "unknown_group", "end_user_required" or "provider_unavailable".`, "string")},
		{"message", typed("", "string")},
		{"param", typed("The field to blame.", "string")},
	})
}

func limitDenial() *schema {
	const wait = "Seconds until a retry of the same size will fit, or null if it never will."
	extra := object("The limit that denied the request.", ordered[*schema]{
		{"layer", typed(`"group" or the group's label, "key", "user", "end_user", "ip" or "model".`, "string")},
		{"scope_id", typed("The group's id, the key's prefix, the user, the end user, the address or the slug.", "string")},
		{"counter", typed(`Such as "rpm", "tpd", "concurrency" or "budget".`, "string")},
		{"limit", typed("What the limit holds. For a budget it is dollars, as a decimal string.", "integer", "string")},
		{"remaining", typed("What is left, in the same form.", "integer", "string")},
		{"reset_seconds", typed(wait, "integer", "null")},
	})
	extra.Properties.add("held_by_reservations", typed("True if the budget or quota would have room but for requests that are still running.", "boolean"))
	return denial("LimitDenial is the body of a 429. It is meant to be sent on to the customer.", ordered[*schema]{
		{"type", &schema{Type: "string", Enum: []string{"rate_limit_error", "insufficient_quota"}, Description: "The second is for a quota or a budget."}},
		{"code", typed(`The counter plus "_limit", or "request_too_large".`, "string")},
		{"message", typed("", "string")},
		{"param", typed("", "null")},
		{"retry_after_seconds", typed(wait, "integer", "null")},
		{"_extra", extra},
	})
}

// addDenials adds the responses that a reply's denial turns into.
func (op *operation) addDenials(reply protoreflect.MessageDescriptor) {
	always := func(description string) parameter {
		return parameter{Description: description, Required: true, Schema: typed("", "string")}
	}
	tooMany := &response{Description: "A limit has no room.", Content: inJSON(ref("LimitDenial")), Headers: map[string]parameter{
		"Retry-After":          header("integer", "Seconds until a retry of the same size will fit. It is left out if none ever will."),
		"Retry-After-Ms":       header("integer", "The same in milliseconds."),
		"X-Should-Retry":       {Description: "Sent if the wait is over 60 seconds, or endless.", Schema: &schema{Type: "string", Const: "false"}},
		"X-Weir-Limit-Layer":   always("The limit's layer. A label that is not ASCII is percent-encoded."),
		"X-Weir-Limit-Group":   always("The id of the group that holds the counter, or else of the caller's group."),
		"X-Weir-Limit-Counter": always("The limit's counter."),
	}}
	op.Responses[http.StatusTooManyRequests] = tooMany
	// Only Admit's reply has the room that is left, and only Admit looks at who the caller is.
	if reply.Fields().ByName("requests") == nil {
		return
	}
	rooms := map[string]parameter{}
	for _, unit := range []string{"Requests", "Tokens"} {
		rooms["X-RateLimit-Limit-"+unit] = header("integer", "The size of the hard limit on "+strings.ToLower(unit)+" that has the least room, if there is one.")
		rooms["X-RateLimit-Remaining-"+unit] = header("integer", "What is left of it.")
		rooms["X-RateLimit-Reset-"+unit] = parameter{Description: "Its reset_seconds, such as 12s.", Schema: &schema{Type: "string", Pattern: `^[0-9]+s$`}}
	}
	op.Responses[http.StatusOK].Headers = rooms
	maps.Copy(tooMany.Headers, rooms)
	for _, code := range []int{400, 401, 403, 503} {
		op.Responses[code] = &response{
			Description: `With "allowed": false, the customer's request is denied. Without it, no decision was made. ` + statuses[code].meaning,
			Content:     inJSON(&schema{AnyOf: []*schema{ref("Refusal"), ref("Error")}}),
		}
	}
}

// addOtherRoutes adds the routes that are not a view of an RPC.
func (doc *document) addOtherRoutes() {
	add := func(path, id, group, description string, reply content, codes ...int) *operation {
		op := &operation{ID: id, Tags: []string{group}, Summary: inWords(id), Description: description, Responses: failures(codes...)}
		op.Responses[http.StatusOK] = &response{Description: "Success.", Content: reply}
		doc.add("GET "+path, op)
		return op
	}
	add("/v1/me/limits", "ListOwnLimits", "Counter",
		"Shows a customer the limits of their own key, or of their JWT's user, and of their group. It serves the workspace that --proxy-workspace names, and is not paged.",
		inJSON(ref("ListCountersResponse")), 401, 403, 404, 500, 503).Security = []map[string][]string{{customerKey: {}}}

	const server = "Server"
	text := content{"text/plain": {typed("", "string")}}
	doc.Tags = append(doc.Tags, tag{server, "These routes are about the replica that answers."})
	add("/healthz", "CheckHealth", server, `Answers "ok" while the process serves.`, text)
	add("/readyz", "CheckReadiness", server, `Answers "ok" if the replica can decide requests, and otherwise 503 with the reason.`, text).
		Responses[http.StatusServiceUnavailable] = &response{Description: "The replica cannot decide requests.", Content: text}
	metrics := add("/metrics", "GetMetrics", server, "Gives the metrics for Prometheus. A group's token gets only those of its groups.",
		content{"text/plain": text["text/plain"], "application/vnd.google.protobuf": {&schema{}}}, 401, 403, 503)
	metrics.Security, metrics.GroupTokens = securityOf(auth.Read), true
	add("/openapi.json", "GetDocument", server, "Gives the OpenAPI document.", inJSON(typed("", "object")))
}
