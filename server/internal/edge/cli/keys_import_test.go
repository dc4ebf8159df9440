package cli_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestKeysAreImportedFromAFileAndFoundByTheirSecrets(t *testing.T) {
	t.Parallel()
	const registered, existing = "sk-company-live-Zq81mLp0Xw7TbV4nHd92", "sk-company-live-0001"
	w := Embedded(t)
	group := w.Group(M{"metadata": M{"external_entity_id": "acme"}})
	w.Write("POST", Groups+"/"+group+"/api_keys/register", M{"key": registered})
	text := "group,key,name\nacme," + registered + ",\n\nacme," + existing + ",=web\n"

	try(w.Client, "keys", "import", file(t, text+"acme,short\n")).exits(3, ":5: key must have 20 to 255 characters. Nothing was imported.")
	weir(w, "keys", "import", file(t, text), "--dry-run").shows("4,,acme,'=web,new")
	w.Admit(existing, 0).Is(401)
	first := weir(w, "keys", "import", file(t, text)).exits(0, "Imported 1 key; 1 already there.").hides(existing).shows("2,sk-company-live-,acme,,skipped 4,wk_")
	w.Admit(existing, 0).Is(200)
	equal(t, "a second run", weir(w, "keys", "import", file(t, text)).out, strings.Replace(first.out, "imported", "skipped", 1))

	// The imported key begins with the prefix of the registered one, which must not be taken for it.
	weir(w, "keys", "revoke", existing)
	try(w.Client, "keys", "revoke", existing).exits(4)
	w.Admit(existing, 0).Is(401)
	w.Admit(registered, 0).Is(200)
}

func TestAPrefixThatEndsInADotIsNotTakenForTheMintedKeyBeforeIt(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	home, other := w.Group(M{"metadata": M{"external_entity_id": "home"}}), w.Group(M{"metadata": M{"external_entity_id": "other"}})
	minted := w.Key(home)
	dotted := prefix(minted) + "."
	equal(t, "the key of a secret's first 16 characters", weir(w, "keys", "get", dotted, "--json").json("prefix"), prefix(minted))

	second := dotted + "Zq81mLp0Xw7TbV4nHd92"
	w.Write("POST", Groups+"/"+other+"/api_keys/register", M{"key": second})
	weir(w, "keys", "search", dotted).shows("other").hides("home")
	weir(w, "keys", "revoke", dotted)
	try(w.Client, "keys", "revoke", dotted).exits(4)
	w.Admit(second, 0).Is(401)
	w.Admit(minted, 0).Is(200)
}

func TestALargeImportShowsProgressAndNamesALateBadRow(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	group := w.Group()
	var text strings.Builder
	for n := range 10_001 {
		fmt.Fprintf(&text, "%s,%064x\n", group, n)
	}
	try(w.Client, "keys", "import", file(t, "group,sha256\n"+text.String()+group+",00\n")).exits(3, "Checked 10000 of 10002 rows.", ":10003: sha256 must be")
	w.Get(Groups+"/"+group+"/api_keys").Has("items", List())
}

func TestAnImportIsSignedWithTheGivenKey(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	public, private, _ := ed25519.GenerateKey(nil)
	packed, _ := x509.MarshalPKCS8PrivateKey(private)
	w.Write("PATCH", "/v1/workspace", M{"public_key": base64.StdEncoding.EncodeToString(public)})
	keys := file(t, "group,key\n"+w.Group()+",sk-company-live-0001\n")
	try(w.Client, "keys", "import", keys).exits(3, "--signing-key")
	try(w.Client, "keys", "import", keys, "--signing-key", keys).exits(2, "PEM")
	weir(w, "keys", "import", keys, "--signing-key", file(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: packed}))))
	w.Admit("sk-company-live-0001", 0).Is(200)
}
