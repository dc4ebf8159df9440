package console

import (
	"cmp"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/warning"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

var modelsTrail = []link{{"Models", "/models"}}

func (v *visit) model(slug string) (*weirv1.Model, error) {
	found, err := call[*weirv1.GetModelResponse](v, rpc.ModelServiceGetModelProcedure, &weirv1.GetModelRequest{Slug: slug})
	return orNone(found.GetModel(), err)
}

// modelRow is a model in the list.
type modelRow struct {
	link
	Model *weirv1.Model
	// Rates is empty for a model without a price.
	Rates  []string
	Limits []limitLine
}

// hasWords reports whether a slug holds every word of a search.
func hasWords(slug, search string) bool {
	slug = strings.ToLower(slug)
	return !slices.ContainsFunc(strings.Fields(strings.ToLower(search)), func(word string) bool { return !strings.Contains(slug, word) })
}

func listModels(v *visit) error {
	var data struct {
		listing[modelRow]
		Query, Source string
		Sources       []choice
		Any           bool
	}
	data.Query = strings.TrimSpace(v.query("q"))
	data.Source, data.Sources = v.choose("source", "all", "all", "All", "hand", "Set by hand", "imported", "Imported")
	for i := range data.Sources {
		data.Sources[i].URL = address(data.Sources[i].URL, "page", "")
	}
	var found []*weirv1.Model
	for model := range v.workspace.Models() {
		if data.Any = true; hasWords(model.Spec.Slug, data.Query) && (data.Source == "all" || policy.Imported(model.Spec) == (data.Source == "imported")) {
			found = append(found, model.Spec)
		}
	}
	found, data.Pager = pageOf(v, found, "model")
	for _, model := range found {
		row := modelRow{link: v.linkTo("model", model.Slug, ""), Model: model, Limits: v.limitLines(model.Policy.GetLimits(), "")}
		if p := model.Price; p != nil {
			row.Rates = []string{exactDollars(p.InputUsdPerMillion), exactDollars(p.OutputUsdPerMillion), exactDollars(cmp.Or(p.GetCachedInputUsdPerMillion(), p.InputUsdPerMillion))}
		}
		data.Rows = append(data.Rows, row)
	}
	return v.render(page{template: "models", Title: "Models", Section: "/models", Data: data})
}

// modelFacts says where a model's price and policy come from. model may be nil.
func (v *visit) modelFacts(slug string, model *weirv1.Model) []fact {
	ofPolicy, ofPrice := v.workspace.ModelSources(slug)
	price, inherited, maxOutput := "Set by hand", "", ""
	switch {
	case model.GetPrice() == nil && ofPrice != nil:
		price = `From the model "` + ofPrice.Spec.Slug + `"`
	case model.GetPrice() == nil:
		price = "None, so requests under a budget are refused"
	case policy.Imported(model):
		price = "Imported from " + *model.PriceSource
	}
	if ofPolicy != nil && ofPolicy.Spec.Slug != slug && ofPolicy.Spec.Policy != nil {
		inherited = `From the model "` + ofPolicy.Spec.Slug + `"`
	}
	if model.GetMaxOutputTokens() > 0 {
		maxOutput = humanize.Comma(*model.MaxOutputTokens) + " tokens"
	}
	return facts("Price", price, "Policy", inherited, "Longest reply", maxOutput)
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
	s := &scope{Kind: "Model", Policy: v.policyView(model.GetPolicy(), ""), Edit: address("/model/edit", "id", slug), Facts: v.modelFacts(slug, model), Price: priceTableOf(model.GetPrice())}
	s.Warnings = warning.In(v.workspace).Model(model)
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
	stored := &weirv1.PutModelRequest{}
	if model != nil {
		stored.Price, stored.Policy, stored.MaxOutputTokens = model.Price, model.Policy, model.MaxOutputTokens
	}
	if policy.Imported(model) && model.Price != nil {
		e.Note = "This price was imported from " + *model.PriceSource + ". If you change it, it counts as set by hand, and imports keep it. "
	}
	if other, _ := v.workspace.ModelSources(slug); other != nil && other.Spec.Policy != nil && policy.FollowsAnyModel(model) {
		switch e.Note += `The policy of "` + other.Spec.Slug + `" stops applying to `; {
		case policy.IsPattern(slug):
			e.Note += "this family if you give it a policy."
		case model == nil:
			e.Note += "a model once you give it a price or a policy here."
		default:
			e.Note += "this model if you give it a policy or remove its price."
		}
	}
	return edit(v, e, stored, func(request *weirv1.PutModelRequest) error {
		request.Slug = cmp.Or(slug, request.Slug)
		// A form cannot tell an empty policy from none, and only the former hides that of "*".
		if request.Policy == nil && proto.Size(stored.Policy) == 0 {
			request.Policy = stored.Policy
		}
		for _, variant := range request.Price.GetVariants() {
			variant.Price = cmp.Or(variant.Price, &weirv1.VariantPrice{})
		}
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
