package console_test

import (
	"net/http"
	"testing"
)

func TestAFileOfKeysIsPreviewedAndImported(t *testing.T) {
	const secret = "sk-acme-live-Zq81mLp0Xw7TbV4n"
	w := embedded(t)
	good := "group,key,name\n" + w.Group() + "," + secret + ",<b>web\n"
	page := signedIn(w.Client).open("/groups").follow("Import keys")
	send := func(text string, more ...string) *screen {
		return page.uploadTo("/keys/import", "keys", text, more...).hides(secret)
	}

	send(good, "dry_run", "true").is(http.StatusOK).shows("#account", "nothing was written", "1 new", "<b>web")
	send(good+secret+","+secret+"2\n").is(http.StatusBadRequest).shows("[role=alert]", "line 3: group must be")
	w.Admit(secret, 0).Is(401)
	send(good).is(http.StatusOK).shows("#account", "Imported.", "1 new", "wk_")
	w.Admit(secret, 0).Is(200)
	send(good).is(http.StatusOK).shows("#account", "0 new, 1 already there", "skipped")
}
