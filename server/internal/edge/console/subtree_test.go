package console_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// sortOf tells apart the addresses that may lead to different pages: by path, dimension and group.
func sortOf(address, top string) string {
	to, _ := url.Parse(address)
	query := to.Query()
	if strings.HasPrefix(to.Path, "/usage") {
		return to.Path + "?" + query.Get("dim")
	}
	// The top group has other buttons than those below it.
	return fmt.Sprint(to.Path, "?", strings.Contains(address, top))
}

func TestNoPageTakesAGroupsTokenOutsideItsSubtree(t *testing.T) {
	t.Parallel()
	for mode, buttons := range map[string]string{"CASCADING": "Pause Add subgroup Move Mint key Edit", "INDEPENDENT": "Pause Mint key"} {
		t.Run(mode, func(t *testing.T) {
			w := embedded(t)
			team := st.NewTeam(w, mode)
			v := signedIn(team.Lead)
			// Every link leads to a page that opens, and that holds nothing from outside.
			seen := map[string]bool{}
			for queue := []string{"/"}; len(queue) > 0; queue = queue[1:] {
				page := v.open(queue[0])
				if leak := team.Leak(page.body, ""); leak != "" {
					t.Errorf("%s shows %q", queue[0], leak)
				}
				for _, a := range page.Find(`a[href^="/"]`).EachIter() {
					if next := a.AttrOr("href", ""); !seen[sortOf(next, team.Top.Group)] {
						seen[sortOf(next, team.Top.Group)], queue = true, append(queue, next)
					}
				}
			}
			for _, path := range []string{"/usage.csv?key", "/audit?false", "/key/edit?false", "/group?false", "/group?true"} {
				if !seen[path] {
					t.Errorf("no link led to %s", path)
				}
			}

			labels := func(group string) string {
				var texts []string
				for _, a := range v.open("/group?id=" + group).Find(".actions.lead a").EachIter() {
					texts = append(texts, a.Text())
				}
				return strings.Join(texts, " ")
			}
			if top, child := labels(team.Top.Group), labels(team.Child.Group); child != buttons || strings.TrimPrefix(top, "Add subgroup ") != "Mint key" {
				t.Errorf("the top group has the buttons %q, and its child %q", top, child)
			}
			v.open("/").shows(".account", team.Top.External).hides(`"/users"`, `"/models"`, `"/webhooks"`)
			for _, path := range []string{"/users", "/user?id=ann", "/models", "/model?id=m", "/webhooks", "/webhooks/edit", "/group/edit?id=" + team.Top.Group} {
				v.get(path).is(http.StatusForbidden)
			}
			for _, p := range team.Outside {
				for _, path := range []string{"/group?id=" + p.Group, "/groups?parent=" + p.Group, "/key?id=" + p.Key, "/usage.csv?group_id=" + p.Group, "/events?key=" + p.Key} {
					v.get(path).is(http.StatusNotFound).hides(st.Mark)
				}
				v.open("/groups?q=" + p.Key).hides(st.Mark)
			}

			// The form has no input for a key's user, and keeps the one that the key has.
			v.open("/key/edit?id="+team.Top.Key).hides(`for="user_id"`, "Alert URL").submit("name", "renamed").saved().shows("aside", team.Top.User)
		})
	}
}

func TestAdviceThatIsWithheldAfterAMoveSaysWhenItIsBack(t *testing.T) {
	w := embedded(t)
	w.Clock.Set("2026-01-15T16:00:00Z")
	top, joining := w.Group(st.Cascading, st.Policy(st.List(st.RPM(100)))), w.Group(st.Cascading)
	w.Write(http.MethodPost, st.Groups+"/"+joining+"/move", st.M{"parent_group_id": top})
	lead := w.As(w.Write(http.MethodPost, "/v1/tokens", st.M{"name": "lead", "scopes": []string{"read"}, "group_id": top}).Text("token"))
	w.Clock.Set("2026-01-22T23:50:00Z")
	signedIn(lead).open("/advice").shows("#sizing", "None until 23", "callers moved in")
	w.Clock.Set("2026-01-23T00:00:00Z")
	signedIn(lead).open("/advice").shows("#sizing", "Requests per minute").hides("callers moved in")
}
