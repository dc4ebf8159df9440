package blackbox

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/edge/api"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// everyMethod returns the server's entry for each RPC in the protos.
func everyMethod(t *testing.T, w *Weir) (methods []*api.Method) {
	served := w.Servers[0].API.Methods()
	for file := range func(yield func(protoreflect.FileDescriptor) bool) {
		protoregistry.GlobalFiles.RangeFilesByPackage("weir.v1", yield)
	} {
		for s := range file.Services().Len() {
			for m, all := 0, file.Services().Get(s).Methods(); m < all.Len(); m++ {
				if i := slices.IndexFunc(served, func(method *api.Method) bool { return method.Descriptor == all.Get(m) }); i >= 0 {
					methods = append(methods, served[i])
				} else {
					t.Errorf("%s is not in the table of routes", all.Get(m).FullName())
				}
			}
		}
	}
	equal(t, "methods found in the protos", len(methods), len(served))
	return methods
}

var pathField = regexp.MustCompile(`\{(\w+)(\.\.\.)?\}`)

// callsOf returns a method's RPC and its REST route, with those of the values that it has fields for.
func callsOf(m *api.Method, values M) (calls []func(*Client) Reply) {
	body := M{}
	for name, value := range values {
		if field := m.Descriptor.Input().Fields().ByName(protoreflect.Name(name)); field != nil && field.Kind() == protoreflect.StringKind && !field.IsList() || field != nil && name == "usage" {
			body[name] = value
		}
	}
	calls = append(calls, func(c *Client) Reply { return rpc(c, strings.TrimPrefix(m.Procedure, "/weir.v1."), body) })
	if verb, pattern, routed := strings.Cut(m.Route, " "); routed {
		path := pathField.ReplaceAllStringFunc(pattern, func(wildcard string) string {
			if value, known := values[strings.Trim(wildcard, "{.}")]; known {
				return value.(string)
			}
			return "unknown"
		})
		calls = append(calls, func(c *Client) Reply { return c.Do(verb, path, body) })
	}
	return calls
}

func readsOnly(m *api.Method) bool {
	options, _ := m.Descriptor.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS
}

func TestEveryMethodNeedsATokenWithItsScope(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		mint := func(scopes ...string) Reply { return w.Write("POST", "/v1/tokens", M{"name": "n", "scopes": scopes}) }
		revoked := mint(auth.ScopeNames...)
		w.Write("DELETE", "/v1/tokens/"+revoked.Text("id"), nil)
		strangers := map[string]string{"no token": "", "a guess": Token + "x", "a customer's key": w.Key(w.Group()), "a revoked token": revoked.Text("token")}
		holders := map[auth.Scope]string{}
		for scopes := auth.Scope(1); scopes < auth.Operate; scopes++ {
			holders[scopes] = mint(scopes.Names()...).Text("token")
		}
		check := func(name string, needs auth.Scope, call func(*Client) Reply) {
			for who, token := range strangers {
				equal(t, name+" with "+who, call(w.B.As(token)).Status, 401)
			}
			for scopes, token := range holders {
				if reply := call(w.B.As(token)); (reply.Status == 403) != (scopes&needs == 0) || reply.Status == 401 || reply.Status >= 500 {
					t.Errorf("%s with %v: %d %s", name, scopes.Names(), reply.Status, reply.Raw)
				}
			}
		}

		check("/metrics", auth.Read, func(c *Client) Reply { return c.Do("GET", "/metrics", nil) })
		for _, m := range everyMethod(t, w) {
			// The table itself is held to the rules, so that a slip in it cannot pass as intended.
			if admits := m.Descriptor.Parent().Name() == "AdmissionService"; admits != (m.Scopes&auth.Admit != 0) || admits && m.Scopes != auth.Admit {
				t.Errorf("%s: the admit scope is for admissions, and they for it alone", m.Procedure)
			}
			if !readsOnly(m) && (m.Scopes&auth.Read != 0 || strings.HasPrefix(m.Route, "GET ")) {
				t.Errorf("%s has side effects, and takes the read scope or GET", m.Procedure)
			}
			for _, call := range callsOf(m, nil) {
				check(m.Procedure, m.Scopes, call)
			}
		}
	})
}

func TestNoMethodShowsOrChangesAnotherWorkspace(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		// Everything of the first workspace carries a mark that the other is never told.
		const mark = "7777777"
		limits := List(RPM(7777777))
		group := w.Group(M{"metadata": M{"external_entity_id": mark}}, Policy(limits))
		key := w.Key(group, M{"name": mark, "user_id": "ann"})
		w.Write("PUT", Groups+"/"+group+"/end_users/eve", M{"limits": limits})
		w.Write("PUT", "/v1/gateway/users/ann", Policy(limits))
		w.Price(Model, "1", "1", Policy(limits))
		w.Settle(w.Reserve(key, 7777777, M{"end_user": "eve", "request_id": mark}), 7777777).Is(200)
		open := w.Reserve(key, 1)
		ids := M{
			"group_id": group, "prefix": prefixOf(key), "api_key": key, "reservation": open, "usage": M{"input_tokens": 0}, "model": Model,
			"token_id": w.Write("POST", "/v1/tokens", M{"name": mark, "scopes": []string{"read"}}).Text("id"),
		}
		// These are names that each workspace may use for a thing of its own.
		values := M{"end_user": "eve", "user_id": "ann", "slug": Model, "key": prefixOf(key), "dim": "group"}
		maps.Copy(values, ids)
		other := w.B.NewWorkspace("other")
		const everything = "SELECT count(*) + sum(version) FROM documents WHERE workspace_id = 'default'"
		before := w.Number(everything)

		ownerSaw := 0
		for _, m := range everyMethod(t, w) {
			for _, call := range append(callsOf(m, values), callsOf(m, nil)...) {
				if reply := call(other); strings.Contains(reply.Raw, mark) || reply.Status >= 500 {
					t.Errorf("%s: %d %s", m.Procedure, reply.Status, reply.Raw)
				}
				if readsOnly(m) && strings.Contains(call(w.Client).Raw, mark) {
					ownerSaw++
				}
			}
			if namesAnID := regexp.MustCompile(`\{(group_id|token_id)\}`); namesAnID.MatchString(m.Route) {
				for _, call := range callsOf(m, values) {
					if reply := call(other); reply.Status != 404 && reply.Status != 400 {
						t.Errorf("%s with another workspace's id: %d %s", m.Procedure, reply.Status, reply.Raw)
					}
				}
			}
		}
		if ownerSaw < 20 {
			t.Errorf("only %d of the same calls show the mark to its owner", ownerSaw)
		}
		if metrics := other.Get("/metrics").Raw; strings.Contains(metrics, group) || strings.Contains(metrics, prefixOf(key)) {
			t.Error("/metrics names a group or a key")
		}
		equal(t, "the first workspace's documents", w.Number(everything), before)
		w.Settle(open, 1).Is(200, "duplicate", false)
	})
}
