package console

import (
	"errors"
	"io"
	"net/http"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/keyfile"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
)

const importPath = "/models/import"

// uploads has the pages that take a file, and the most bytes in it.
var uploads = map[string]int64{importPath: pricelist.MaxSize, keyImportPath: keyfile.MaxSize}

// readUpload reads the inputs of a form that has a file. Nothing is written to disk.
func (v *visit) readUpload() error {
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, uploads[v.r.URL.Path]+maxForm)
	parts, err := v.r.MultipartReader()
	for err == nil {
		part, next := parts.NextPart()
		if errors.Is(next, io.EOF) {
			return nil
		} else if next != nil {
			return next
		}
		var value strings.Builder
		_, err = io.Copy(&value, part)
		v.inputs[part.FormName()] = value.String()
	}
	return err
}

// importAccount is what an import did, or would do.
type importAccount struct {
	*weirv1.ImportPricesResponse
	DryRun bool
	// LeftOut counts the selected models that were skipped, or that keep another price.
	LeftOut  int
	Created  []fact
	Updated  []*weirv1.ConfigChange
	Sections []pricelist.Section
}

// rateWords turns a path such as price.variants[tier batch].input_usd_per_million into "tier batch: input".
var rateWords = strings.NewReplacer("price.variants[", "", `price.fees_usd["`, "each ", "price.", "", `"]`, "", "].", ": ",
	"_usd_per_million", "", "request_usd", "each request", "_000", ",000", "_", " ")

func importPrices(v *visit) error {
	var data struct {
		Inputs  map[string]string
		MaxMiB  int
		Problem string
		Account *importAccount
	}
	data.Inputs, data.MaxMiB = v.inputs, pricelist.MaxSize>>20
	p := page{template: "import", Title: "Import prices", Section: "/models", Crumbs: modelsTrail, Data: &data}
	if v.r.Method == http.MethodPost {
		var err error
		if data.Account, err = v.runImport(); err != nil {
			p.status, data.Problem = v.api.Explain(v.ctx, err)
		}
	}
	return v.render(p)
}

func (v *visit) runImport() (*importAccount, error) {
	text, err := pricelist.ReadText(strings.NewReader(v.inputs["price_list"]))
	if err != nil {
		return nil, err
	}
	names := func(input string) []string { return strings.Fields(strings.ReplaceAll(v.inputs[input], ",", " ")) }
	ticked := func(input string) bool { return v.inputs[input] != "" }
	request := &weirv1.ImportPricesRequest{
		PriceList: text, Providers: names("providers"), Patterns: names("patterns"),
		StripProvider: ticked("strip_provider"), SkipFree: ticked("skip_free"), Overwrite: ticked("overwrite"), DryRun: ticked("dry_run"),
	}
	reply, err := call[*weirv1.ImportPricesResponse](v, rpc.PriceServiceImportPricesProcedure, request)
	if err != nil {
		return nil, err
	}
	account := &importAccount{ImportPricesResponse: reply, DryRun: request.DryRun, Sections: pricelist.Arrange(reply.Notes)}
	account.LeftOut = int(reply.Selected-reply.Unchanged) - len(reply.Changes)
	for _, change := range reply.Changes {
		if change.Action == reconcile.Update {
			for _, field := range change.Fields {
				field.Field = rateWords.Replace(field.Field)
			}
			account.Updated = append(account.Updated, change)
			continue
		}
		account.Created = append(account.Created, facts(change.Name, reconcile.NewRates(change, exactDollars))...)
	}
	return account, nil
}
