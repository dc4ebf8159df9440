package console

import (
	"errors"
	"net/http"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/textfile"
	"github.com/weir-limits/weir/server/internal/config/keyfile"
)

const (
	keyImportPath = "/keys/import"
	// maxImportedShown bounds the rows of the page that follows an import.
	maxImportedShown = 1000
)

// keyAccount is what an import of keys did, or would do.
type keyAccount struct {
	*weirv1.ImportKeysResponse
	DryRun bool
	Rows   []importedRow
}

type importedRow struct {
	*weirv1.ImportedKey
	Line  int
	Name  string
	Group link
}

func importKeys(v *visit) error {
	var data struct {
		MaxMiB  int
		Signed  bool
		Problem string
		Account *keyAccount
	}
	data.MaxMiB, data.Signed = keyfile.MaxSize>>20, v.workspace.Spec.PublicKey != nil
	p := page{template: "key-import", Title: "Import keys", Section: "/groups", Crumbs: []link{{"Groups", "/groups"}}, Data: &data}
	if v.r.Method == http.MethodPost {
		var err error
		data.Account, err = v.runKeyImport()
		if mistake, ok := errors.AsType[*textfile.Mistake](err); ok {
			p.status, data.Problem = http.StatusBadRequest, mistake.Error()
		} else if err != nil {
			p.status, data.Problem = v.api.Explain(v.ctx, err)
		}
	}
	return v.render(p)
}

func (v *visit) runKeyImport() (*keyAccount, error) {
	file, err := keyfile.Parse([]byte(v.inputs["keys"]))
	if err != nil {
		return nil, err
	}
	account := &keyAccount{DryRun: v.inputs["dry_run"] != ""}
	account.ImportKeysResponse, err = call[*weirv1.ImportKeysResponse](v, rpc.KeyServiceImportKeysProcedure, &weirv1.ImportKeysRequest{Keys: file.Keys, DryRun: account.DryRun})
	if err != nil {
		if mistake := file.Blame(0, fault.From(err).Message); mistake != nil {
			return nil, mistake
		}
		return nil, err
	}
	for i, item := range account.Items[:min(len(account.Items), maxImportedShown)] {
		account.Rows = append(account.Rows, importedRow{item, file.Lines[i], file.Keys[i].GetName(), v.groupLink(item.GroupId)})
	}
	return account, nil
}
