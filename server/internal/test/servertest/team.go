package servertest

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
)

// Mark is in every name and amount that a Team's token must never be shown.
const Mark = "7777777"

// Place is a group with one of each thing that a group can have.
type Place struct {
	Group, External, Secret, Key, Hash, User, EndUser, Grant, Token string
}

// Team is a group with a token of its own, in a workspace that has much else.
type Team struct {
	// Lead calls the second replica with the token, which can manage and read.
	Lead *Client
	// Top is the token's group and Child is below it. Joined has moved in, with a history.
	Top, Child, Joined Place
	// Outside has the parent, a sibling, another root, a group that has moved out, and one of another workspace.
	Outside []Place

	weir *Weir
}

// NewTeam builds a Team in a tree whose mode is CASCADING or INDEPENDENT. Each of its places has had traffic.
func NewTeam(w *Weir, mode string) *Team {
	t := &Team{weir: w}
	marked := List(Limit("TOKEN", "DAY", 777777700))
	w.Price(Model, "1", "1", Policy(marked))
	w.Price("model-"+Mark, "1", "1")
	w.Write(http.MethodPatch, "/v1/workspace", M{"webhook_secret": "webhook-secret-" + Mark})
	root := M{"hierarchy": M{"limit_enforcement": mode}}
	parent := newPlace(w.Client, Mark, root, Policy(marked, M{"alerts": M{"webhook_url": w.URL() + "/" + Mark}}))
	// In an independent tree its limits would be the team's too.
	w.Write(http.MethodPut, Groups+"/"+parent.Group+"/end_users/"+parent.EndUser, M{"default_limits": true})
	sibling := newPlace(w.Client, Mark, Under(parent.Group), Policy(marked))
	t.Top = newPlace(w.Client, "team", Under(parent.Group))
	t.Child, t.Joined = t.NewChild(), newPlace(w.Client, "joined", Under(sibling.Group))
	left := newPlace(w.Client, Mark, Under(t.Top.Group), Policy(List(Limit("TOKEN", "DAY", 77777770))))
	for _, user := range []string{sibling.User, t.Top.User} {
		w.Write(http.MethodPut, "/v1/gateway/users/"+user, Policy(marked))
	}
	w.Settle(w.Reserve(t.Joined.Secret, 1, M{"end_user": Mark, "request_id": Mark}), 1).Is(http.StatusOK)
	w.Write(http.MethodPost, Groups+"/"+t.Joined.Group+"/move", M{"parent_group_id": t.Top.Group})
	w.Write(http.MethodPost, Groups+"/"+left.Group+"/move", M{"parent_group_id": parent.Group})
	t.Outside = []Place{parent, sibling, newPlace(w.Client, Mark, root, Policy(marked)), left}
	t.Use(t.Top, t.Child, t.Joined)
	t.Use(t.Outside...)

	other := w.NewWorkspace(Mark)
	t.Outside = append(t.Outside, newPlace(other, Mark))
	t.Lead = w.B.As(w.Write(http.MethodPost, "/v1/tokens", M{"name": "lead", "scopes": []string{"manage", "read"}, "group_id": t.Top.Group}).Text("token"))
	return t
}

// NewChild adds a group below the top one.
func (t *Team) NewChild() Place { return newPlace(t.weir.Client, "child", Under(t.Top.Group)) }

func newPlace(c *Client, name string, fields ...M) (p Place) {
	write := func(method, path string, body M) Reply { return c.Do(method, path, body).Is(http.StatusOK) }
	p.External, p.User, p.EndUser = fmt.Sprint(name, "-", groupCount.Add(1)), "user-"+name, "end-user-"+name
	quota := Policy(List(Limit("TOKEN", "DAY", 100_000_000)))
	p.Group = write(http.MethodPost, Groups, GroupBody(append([]M{quota, {"metadata": M{"external_entity_id": p.External}}}, fields...)...)).Text("id")
	key := write(http.MethodPost, Groups+"/"+p.Group+"/api_keys", merged(M{"name": name, "user_id": p.User}, []M{quota}))
	p.Secret, p.Key = key.Text("api_key"), key.Text("prefix")
	p.Hash = fmt.Sprintf("%x", sha256.Sum256([]byte(p.Secret)))
	write(http.MethodPut, Groups+"/"+p.Group+"/end_users/"+p.EndUser, M{"limits": List(RPM(100))})
	p.Grant = write(http.MethodPost, "/v1/gateway/grants", M{"key": p.Key, "type": "TOKEN", "unit": "DAY", "amount": 5, "idempotency_key": p.External}).Text("id")
	p.Token = c.Write(http.MethodPost, "/v1/tokens", M{"name": name, "scopes": []string{"read"}, "group_id": p.Group}).Text("id")
	return p
}

// Use gives each place a settled request and a denial, and returns when the reports have them.
func (t *Team) Use(places ...Place) {
	denials := func() int64 { return t.weir.Get("/v1/rate-limits/usage").Result.Get("total.denials").Int() }
	want := denials() + int64(len(places))
	for _, p := range places {
		about := M{"end_user": p.EndUser, "request_id": fmt.Sprint(p.External, "-", groupCount.Add(1))}
		t.weir.Settle(t.weir.Reserve(p.Secret, 1000, about), 1000).Is(http.StatusOK)
		t.weir.Admit(p.Secret, 1, about, M{"model": "unlisted-" + p.External}).Is(http.StatusForbidden)
	}
	Eventually(t.weir.T, "the denials are stored", func() bool { return denials() >= want })
}

// Leak returns something from outside the team that a text holds and its request did not, or "".
func (t *Team) Leak(text, asked string) string {
	secrets := []string{Mark}
	for _, p := range t.Outside {
		secrets = append(secrets, p.Group, p.Key, p.Grant, p.Token)
	}
	for _, secret := range secrets {
		if strings.Contains(text, secret) && !strings.Contains(asked, secret) {
			return secret
		}
	}
	return ""
}
