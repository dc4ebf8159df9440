package console_test

import (
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAPageWarnsForAsLongAsASettingHasNoEffect(t *testing.T) {
	w := embedded(t)
	page := "/group?id=" + w.Group(st.Policy(st.List(st.Budget("DAY", "5"))))
	signedIn(w.Client).open(page).shows(".warning", `"acme/chat" under a hard budget with no price`)
	w.Price("acme/*", "1", "1")
	signedIn(w.Client).open(page).hides("Warning:")
	signedIn(w.Client).open("/model?id=acme/chat").shows("main", `From the model "acme/*"`)
}
