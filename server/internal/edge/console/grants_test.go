package console_test

import (
	"net/http"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

const grantsRoute = "/v1/gateway/grants"

func TestCreditIsToppedUpOnceAndWithdrawn(t *testing.T) {
	w := embedded(t)
	w.Price(st.Model, "1000", "1000")
	group := w.Group(st.M{"metadata": st.M{"external_entity_id": "bakery"}})
	key, v := w.Key(group), signedIn(w.Client)
	page := v.open("/group/edit?id=" + group).press("add policy.limits credit").submit().saved()
	page.shows(".gauge.full", "Budget in total", "$0.00 of $0.00", "Used up").hides("NaN", "Inf%")

	form := page.follow("Top up")
	form.submit("usd", "-1").refuses("usd", "-1", "Must")
	for range 2 {
		form.submit("usd", "$5", "note", markup).at("/group").shows("[role=status]", "granted")
	}
	form.submit("usd", "6").shows("[role=alert]", "made a grant already")
	w.Get(grantsRoute).Has("items.#", 1)

	w.Settle(w.Reserve(key, 1000), 1000).Is(http.StatusOK)
	w.Reserve(key, 500)
	page = v.open("/group?id="+group).shows(".gauge.ok", "$5.00 granted", "$1.50 of $5.00", "$3.50 left · $0.50 reserved").hides("resets in", markup, `id="sizing"`)
	_, reader := tokenWith(w, "read")
	signedIn(reader).open("/group?id="+group).shows("#grants", "$5.00", markup, "never").hides("/grant/")

	page.follow("Withdraw").submit().shows("#grants", "withdrawn").shows(".gauge.full", "$1.50 of $0.00").hides("/grant/withdraw", "NaN", "Inf%")
	v.open("/audit?kind=grant").shows("tbody", "Create Grant $5.00 for bakery", "Withdraw Grant $5.00 for bakery")
}

func TestEachPageTopsUpItsOwnCounter(t *testing.T) {
	w := embedded(t)
	daily := st.List(st.Limit("REQUEST", "DAY", 10))
	heir := w.Group(st.Under(w.Group(st.Policy(nil, st.M{"end_user_limits": daily}))))
	root := w.Group(st.Cascading, st.Policy(nil, st.M{"end_user_limits": daily}))
	child, onModel := w.Group(st.Under(root)), w.Group(st.OnModel(daily...))
	key := w.Key(w.Group(), st.Policy(daily))
	prefix := prefixOf(key)
	w.Write(http.MethodPut, "/v1/gateway/users/owner", st.Policy(daily))
	v := signedIn(w.Client)
	for _, path := range []string{"/end-user?id=ann&group=" + heir, "/end-user?id=ann&group=" + child, "/group?id=" + onModel, "/key?id=" + prefix, "/user?id=owner"} {
		v.open(path).follow("Top up").submit("amount", "1,000").shows("#grants", "Requests per day", "1,000", "in 12 h")
		v.open(path).shows(".gauge", "0 of 1,010")
	}
	w.Passes(3, key, 0)
	v.open("/key?id="+prefix).follow("Top up").submit("reset", "true").shows("#grants", "reset").shows(".gauge", "3 of 1,013")
}

func TestALimitKeepsAndShowsItsResetDay(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.Policy(st.List(st.Budget("MONTH", "5"), st.Limit("TOKEN", "WEEK", 9, st.M{"reset_day": 7}))))
	form := signedIn(w.Client).open("/group/edit?id=" + group)
	form.submit("policy.limits[0].reset_day", "32").refuses("policy.limits[0].reset_day", "32", "Must be from 1 to 31")
	form.submit("policy.limits[0].reset_day", "3").saved().shows(".rules", "Budget per month, from the 3rd", "Tokens per week, from Sunday")
}
