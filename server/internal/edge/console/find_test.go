package console_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// find submits the search or filter in a part of the page, and fails the test if an address on the way holds a text.
func (s *screen) find(within, secret string, namesAndValues ...string) *screen {
	s.t.Helper()
	values := url.Values{}
	for _, input := range s.Find(within + ` form[action="/find"]`).First().Find("input").EachIter() {
		values.Set(input.AttrOr("name", ""), input.AttrOr("value", ""))
	}
	for i := 0; i < len(namesAndValues); i += 2 {
		if !values.Has(namesAndValues[i]) {
			s.t.Fatalf("%s has no input %s", s.address(), namesAndValues[i])
		}
		values.Set(namesAndValues[i], namesAndValues[i+1])
	}
	found := s.send(http.MethodPost, "/find", values)
	for response := found.response; secret != "" && response != nil; response = response.Request.Response {
		if strings.Contains(response.Request.URL.String(), secret) || strings.Contains(found.body, secret) {
			s.t.Errorf("the secret has reached %s", response.Request.URL)
		}
	}
	return found
}

func TestAPastedKeyIsFoundAndItsSecretReachesNoAddressOrPage(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "1", "1")
	const longName, imported, foreign = "3f2b8c1e-7a4d-4e9b-b1c2-5d6e7f8a9b0c", "Zq81mLp0Xw7TbV4nHd92KcYe6RuA3sJf", "Hd92KcYe6RuA3sJfZq81mLp0Xw7TbV4n"
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": longName}})
	key := w.Key(group, st.M{"name": "Shop"})
	w.Write(http.MethodPost, "/v1/gateway/api_keys/import", st.M{"keys": st.List(st.M{"group": group, "key": imported, "name": "Old"})})
	v, secret := signedIn(w.Client), key[16:]

	for _, box := range [][3]string{
		{"/", ".rail", "q"}, {"/groups", "main", "q"}, {"/keys", "main", "q"}, {"/models", "main", "q"}, {"/users", "main", "id"}, {"/group?id=" + group, "main", "id"},
	} {
		page := v.open(box[0])
		if page.Find("form:not([method=post])").Length() > 0 {
			t.Errorf("%s has a form that puts its inputs in the address", box[0])
		}
		page.find(box[1], secret, box[2], " Bearer "+key).at("/key").shows("h1", "Shop")
		page.find(box[1], imported, box[2], imported).at("/key").shows("h1", "Old")
		page.find(box[1], secret, box[2], "wk_aaaaaaaaaaaa."+secret).shows("[role=alert]", "Nothing matches")
		page.find(box[1], st.Token, box[2], "wt_"+st.Token).shows("[role=alert]", "Nothing matches")
	}
	v.open("/").find(".rail", foreign, "q", foreign).shows("[role=alert]", "Nothing matches")
	v.open("/").find(".rail", "", "q", longName).at("/groups").shows(".tree", longName)
	v.open("/groups?q=" + key).at("/key").hides(secret)
	v.open("/keys?q=" + foreign).hides(foreign)
	for _, path := range []string{"/events", "/requests", "/dry-run"} {
		for _, input := range []string{"key", "end_user"} {
			if got := v.open(path).find("main", secret, input, key).Find("#key").AttrOr("value", ""); got != key[:15] {
				t.Errorf("%s: a key in %s leaves the filter %q", path, input, got)
			}
		}
		v.open(path).find("main", foreign, "key", foreign).shows("[role=alert]", "No one key")
	}
	v.send(http.MethodPost, "/find", url.Values{"_to": {"//example.com"}, "_csrf": {v.open("/").csrf()}}).is(http.StatusBadRequest)
}
