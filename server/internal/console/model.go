package console

import (
	"cmp"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

var modelsTrail = []link{{"Models", "/models"}}

func (v *visit) model(slug string) (*weirv1.Model, error) {
	found, err := call[*weirv1.GetModelResponse](v, rpc.ModelServiceGetModelProcedure, &weirv1.GetModelRequest{Slug: slug})
	return orNone(found.GetModel(), err)
}

// prices lists a model's four prices exactly, or none if it has no price.
func prices(p *weirv1.Price) []fact {
	if p == nil {
		return nil
	}
	return facts("Input", exactDollars(p.InputUsdPerMillion), "Output", exactDollars(p.OutputUsdPerMillion),
		"Cached input", exactDollars(cmp.Or(p.GetCachedInputUsdPerMillion(), p.InputUsdPerMillion)),
		"Cache write", exactDollars(cmp.Or(p.GetCacheWriteUsdPerMillion(), p.InputUsdPerMillion)))
}

func listModels(v *visit) error {
	found, err := call[*weirv1.ListModelsResponse](v, rpc.ModelServiceListModelsProcedure, &weirv1.ListModelsRequest{Cursor: v.query("cursor")})
	if err != nil {
		return err
	}
	type row struct {
		link
		Prices []fact
		Limits []limitLine
	}
	models := listing[row]{Pager: v.paging("cursor", found.Pagination)}
	for _, model := range found.Items {
		models.Rows = append(models.Rows, row{v.linkTo("model", model.Slug, ""), prices(model.Price), v.limitLines(model.Policy.GetLimits(), "")})
	}
	return v.render(page{template: "models", Title: "Models", Section: "/models", Data: models})
}

func showModel(v *visit) error {
	slug, err := v.recordID()
	if err != nil {
		return err
	}
	model, err := v.model(slug)
	if err != nil {
		return err
	}
	s := &scope{Kind: "Model", Policy: v.policyView(model.GetPolicy(), ""), Edit: address("/model/edit", "id", slug), Facts: prices(model.GetPrice())}
	for i := range s.Facts {
		s.Facts[i].Text += " per million tokens"
	}
	if s.Facts == nil {
		s.Facts = facts("Price", "None, so requests under a budget are refused")
	}
	if s.Actions = []link{{"Edit price and policy", s.Edit}}; model != nil {
		s.Remove = link{"Remove price and policy", address("/model/delete", "id", slug)}
	}
	return v.showScope(page{Title: slug, Section: "/models", Crumbs: modelsTrail}, s, filter{"model": slug}, "group")
}

func editModel(v *visit) error {
	slug := v.query("id")
	model, err := v.model(slug)
	if err != nil {
		return err
	}
	e := v.recordEditor("model-form", "model", modelsTrail, v.linkTo("model", slug, ""))
	return edit(v, e, &weirv1.PutModelRequest{Price: model.GetPrice(), Policy: model.GetPolicy()}, func(request *weirv1.PutModelRequest) error {
		request.Slug = cmp.Or(slug, request.Slug)
		err := checkNew(e.Creating, "slug", request.Slug, v.model)
		if err == nil {
			_, err = call[*weirv1.PutModelResponse](v, rpc.ModelServicePutModelProcedure, request)
		}
		return v.done(err, "saved", v.linkTo("model", request.Slug, "").URL)
	})
}

func deleteModel(v *visit) error {
	self := v.linkTo("model", v.query("id"), "")
	return confirm(v, confirmation{
		page: page{Title: "Remove " + self.Text + "?", Section: "/models", Crumbs: append(modelsTrail, self)}, Submit: "Remove price and policy", Back: self.URL,
		Warning: "Groups that list the model can still call it, except under a budget, which refuses a model without a price.",
	}, func() error {
		_, err := call[*weirv1.DeleteModelResponse](v, rpc.ModelServiceDeleteModelProcedure, &weirv1.DeleteModelRequest{Slug: self.Text})
		return v.done(err, "deleted", "/models")
	})
}
