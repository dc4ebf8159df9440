package console_test

import (
	"fmt"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

const liteList = "../../config/pricelist/testdata/litellm.json"

// upload sends the import form with a list, and further names and values.
func (s *screen) upload(list string, namesAndValues ...string) *screen {
	s.t.Helper()
	return s.uploadTo("/models/import", "price_list", list, namesAndValues...)
}

func (s *screen) uploadTo(path, input, content string, namesAndValues ...string) *screen {
	s.t.Helper()
	var body strings.Builder
	form := multipart.NewWriter(&body)
	_ = form.WriteField("_csrf", s.csrf())
	for i := 0; i < len(namesAndValues); i += 2 {
		_ = form.WriteField(namesAndValues[i], namesAndValues[i+1])
	}
	file, _ := form.CreateFormFile(input, "upload")
	_, _ = file.Write([]byte(content))
	_ = form.Close()
	return s.sendBody(http.MethodPost, path, body.String(), "Content-Type", form.FormDataContentType())
}

func TestAnUploadedListIsPreviewedAndImported(t *testing.T) {
	w := embedded(t)
	data, err := os.ReadFile(liteList)
	if err != nil {
		t.Fatal(err)
	}
	list := "\ufeff" + strings.Replace(string(data), "acme/unpriced", "<b>unpriced", 1)
	v := signedIn(w.Client)
	page := v.open("/models").follow("Import prices")
	page.upload(list, "dry_run", "true").is(http.StatusOK).shows("#account", "nothing was written", "4 new", "<b>unpriced", "input_cost_per_image")
	page.upload(`{"a": {"input_cost_per_token": []}}`).is(http.StatusBadRequest).shows("[role=alert]", `The entry "a" is malformed`)
	page.upload(strings.Repeat(" ", 16<<20+1)).is(http.StatusRequestEntityTooLarge).shows("[role=alert]", "16 MiB")
	page.upload(list, "_csrf", "another").is(http.StatusForbidden)
	w.Get("/v1/gateway/models").Has("items", st.List())

	page.upload(list, "providers", "openai, local", "skip_free", "on").is(http.StatusOK).shows("#account", "Imported.", "1 new", "it is free")
	page.upload(list, "dry_run", "true").shows("#account", "3 new, 0 updated, 1 unchanged, 1 left out")
	v.open("/models").shows("tbody", "from litellm", "6 variants, 1 fee").follow("lark").
		shows("#price", "Each web_search", "$0.02", "Tier priorityover 100,000 input tokens$7.00$12.00").shows(".facts", "Imported from litellm", "8,192 tokens")
}

func TestAnImportNamesTheRatesThatItChangesInWords(t *testing.T) {
	w := embedded(t)
	w.Write(http.MethodPut, "/v1/gateway/models/m", st.M{"price_source": "litellm", "price": st.M{"input_usd_per_million": "1", "output_usd_per_million": "2"}})
	signedIn(w.Client).open("/models/import").upload(`{"m": {"input_cost_per_token": 3e-6, "output_cost_per_token": 2e-6, "input_cost_per_token_batches": 1e-6}}`).
		shows(".changes", "input1 → 3", "tier batch: inputnone → 1")
}

func TestVariantsAndFeesAreBuiltRowByRow(t *testing.T) {
	w := embedded(t)
	w.Write(http.MethodPut, "/v1/gateway/models/m", st.M{"price_source": "litellm", "policy": st.M{}, "price": st.M{"input_usd_per_million": "1", "output_usd_per_million": "2"}})
	v := signedIn(w.Client)
	v.open("/model/edit?id=m").submit("max_output_tokens", "4,096").saved()
	w.Get("/v1/gateway/models/m").Has("price_source", "litellm", "policy", st.M{}, "max_output_tokens", 4096)

	v.open("/model/edit?id=m").shows(".banner", "imported from litellm").
		press("add price.fees_usd blank").
		press("add price.variants blank", "price.fees_usd[0].key", "web_search", "price.fees_usd[0].value", "-1").
		submit("price.variants[0].above_input_tokens", "200,000", "price.variants[0].price.reasoning_usd_per_million", "x").
		refuses("price.variants[0].price.reasoning_usd_per_million", "x", "Must be a number").
		submit("price.variants[0].price.reasoning_usd_per_million", "5").
		refuses("price.fees_usd[0].value", "-1", "Must not be negative").
		submit("price.fees_usd[0].value", " $0.01").saved().shows(".facts", "Set by hand")
	w.Get("/v1/gateway/models/m").Has("price.fees_usd", st.M{"web_search": "0.01"},
		"price.variants", st.List(st.M{"above_input_tokens": 200_000, "price": st.M{"reasoning_usd_per_million": "5"}}))
}

func TestManyModelsAreSearchedAndPaged(t *testing.T) {
	w := embedded(t)
	var list strings.Builder
	for i := range 250 {
		fmt.Fprintf(&list, `, "acme/Model-%03d": {"input_cost_per_token": 1e-6, "output_cost_per_token": 1e-6}`, i)
	}
	w.Write(http.MethodPost, "/v1/prices/import", st.M{"price_list": "{" + list.String()[1:] + "}"})
	w.Price("own", "1", "1")
	v := signedIn(w.Client)
	v.open("/models").hides("Model-100").follow("Next").shows("main", "Model-100", "Page 2 of 3 · 251 models").follow("Set by hand").shows("main", "own").hides("Model-")
	v.open("/models?q=model-24+ACME&source=imported").shows("main", "Model-240", "Model-249").hides("Model-239")
	v.open("/models?q=nothing").shows("main", "No model matches")
}

func TestAPreviewKeepsTheChosenFileInChromium(t *testing.T) {
	w := embedded(t)
	path, _ := filepath.Abs(liteList)
	b := signedInBrowser(t, w.URL()+"/models/import")
	b.sees("h1", "Import prices")
	b.do(chromedp.SetUploadFiles(chromedp.CSS("#price_list"), []string{path}))
	b.click("[name=dry_run]")
	b.sees("#account", "nothing was written")
	w.Get("/v1/gateway/models").Has("items", st.List())
	b.click("#import")
	b.sees("#account", "Imported.")
	w.Get("/v1/gateway/models/lark").Has("price_source", "litellm")
}
