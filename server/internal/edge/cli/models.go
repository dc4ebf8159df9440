package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// byHand is the source of a price that no import gave.
const byHand = "hand"

func newModels(c *client) *cobra.Command {
	var source string
	listing := c.run(func(ctx context.Context, patterns []string) error { return c.listModels(ctx, patterns, source) })
	command := &cobra.Command{Use: "models", Aliases: []string{"model"}, Short: "List, show, set and delete models' prices and policies", Args: cobra.NoArgs, RunE: listing}
	lister := &cobra.Command{Use: "list [PATTERN...]", Short: "List the models by slug", Example: "  weir models list 'gpt-5*'", RunE: listing}
	lister.Flags().StringVar(&source, "source", "", `only the prices from this source, such as "litellm" or "hand"`)
	oneOf(lister, "source", byHand, policy.Corrected, pricelist.LiteLLM, pricelist.ModelsDev)
	command.AddCommand(lister, newModelSet(c),
		&cobra.Command{Use: "get SLUG", Aliases: []string{"show"}, Short: "Show a model's price and policy", Args: cobra.ExactArgs(1), RunE: c.run(c.getModel)},
		&cobra.Command{Use: "delete SLUG", Short: "Delete a model's price and policy", Args: cobra.ExactArgs(1), RunE: c.run(c.deleteModel)})
	return command
}

func sourceOf(model *weirv1.Model) string {
	if model.Price == nil {
		return ""
	}
	return cmp.Or(model.GetPriceSource(), byHand)
}

func (c *client) listModels(ctx context.Context, patterns []string, source string) error {
	request := &weirv1.ListModelsRequest{Limit: new(int32(pageSize))}
	all, err := everyPage(ctx, c.models.ListModels, request, &request.Cursor)
	if err != nil {
		return err
	}
	ifEmpty := "No model matches."
	if len(all) == 0 {
		ifEmpty = "There are no models. Add one with 'weir models set', or many with 'weir prices import'."
	}
	all = slices.DeleteFunc(all, func(m *weirv1.Model) bool {
		// An import that strips the provider off a slug puts it in the source, after a colon.
		from := source == "" || strings.HasPrefix(sourceOf(m)+":", source+":")
		return !from || len(patterns) > 0 && !slices.ContainsFunc(patterns, func(p string) bool { return pricelist.Matches(p, m.Slug) })
	})
	return list(&c.printer, all, ifEmpty, "SLUG,INPUT,OUTPUT,CACHED INPUT,SOURCE,LIMITS,ALSO PRICED", func(m *weirv1.Model) []string {
		return []string{
			m.Slug, m.Price.GetInputUsdPerMillion(), m.Price.GetOutputUsdPerMillion(), m.Price.GetCachedInputUsdPerMillion(),
			sourceOf(m), strings.Join(summary("", m.Policy.GetLimits()), ", "), extras(m.Price),
		}
	})
}

// extras names what a price has beside its rates for input, output and cached input.
func extras(price *weirv1.Price) string {
	var names []string
	fields := price.ProtoReflect().Descriptor().Fields()
	for i := range fields.Len() {
		switch field, name := fields.Get(i), policyfile.FieldName(fields.Get(i)); {
		case !price.ProtoReflect().Has(field) || name == "input" || name == "output" || name == "cached_input":
		case field.IsMap():
			names = append(names, count(len(price.FeesUsd), "fee"))
		case field.IsList():
			names = append(names, count(len(price.Variants), "variant"))
		default:
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// record returns a model's own record, or nil if it has none.
func (c *client) record(ctx context.Context, slug string) (*weirv1.Model, error) {
	reply, err := c.models.GetModel(ctx, &weirv1.GetModelRequest{Slug: slug})
	if connect.CodeOf(err) == connect.CodeNotFound {
		return nil, nil
	}
	return reply.GetModel(), err
}

func (c *client) getModel(ctx context.Context, args []string) error {
	reply, err := c.models.GetModel(ctx, &weirv1.GetModelRequest{Slug: args[0]})
	if err != nil {
		return err
	}
	return c.showModel(reply.Model)
}

func (c *client) showModel(model *weirv1.Model) error {
	if c.json {
		return c.writeJSON(wire(model))
	}
	maxOutput := ""
	if model.MaxOutputTokens != nil {
		maxOutput = whole(*model.MaxOutputTokens)
	}
	return cmp.Or(c.table([]string{"Model", model.Slug}, []string{"Price source", sourceOf(model)}, []string{"Max output tokens", maxOutput}),
		c.part("Price (rates are dollars for a million tokens)", model.Price), c.policy(model.Policy))
}

func (c *client) deleteModel(ctx context.Context, args []string) error {
	reply, err := c.models.DeleteModel(ctx, &weirv1.DeleteModelRequest{Slug: args[0]})
	if err != nil {
		return err
	}
	return c.result(reply.Model, fmt.Sprintf("Deleted the model %s.", reply.Model.Slug))
}

// modelFlags are the flags of "models set".
type modelFlags struct {
	policy    policyFlags
	price     edits[*weirv1.Price]
	noPrice   bool
	maxOutput *int64
}

func newModelSet(c *client) *cobra.Command {
	var f modelFlags
	var maxOutput int64
	command := &cobra.Command{
		Use: "set SLUG", Short: "Create or change a model's record, and keep what is not named", Args: cobra.ExactArgs(1),
		Long: `Create or change a model's record, and keep what is not named. A price that is changed here counts
as set by hand, so an import keeps it.

A price has these rates, in dollars for a million tokens: input, output, cached_input, cache_write,
cache_write_1h, audio_input, audio_output and reasoning. It also has request_usd, fees_usd and variants.`,
		Example: `  weir models set acme/chat --price input=1 --price output=4 --set rpm=600
  weir models set acme/chat --price 'fees_usd={web_search: 0.01}'
  weir models set acme/chat --price 'variants=[{service_tier: priority, price: {input: 2, output: 8}}]'`,
	}
	command.RunE = c.run(func(ctx context.Context, args []string) error {
		if command.Flags().Changed("max-output-tokens") {
			f.maxOutput = &maxOutput
		}
		if !f.policy.given() && !f.price.given() && !f.noPrice && f.maxOutput == nil {
			return fail(exitUsage, "Nothing to change. See '%s --help'.", command.CommandPath())
		}
		return c.setModel(ctx, args[0], &f)
	})
	f.policy.addFlags(command, true)
	flags := command.Flags()
	flags.StringArrayVar(&f.price.set, "price", nil, "NAME=VALUE in the price, as a policy file writes it; may be repeated")
	flags.StringSliceVar(&f.price.unset, "unset-price", nil, "a name to remove from the price; may be repeated")
	flags.BoolVar(&f.noPrice, "no-price", false, "remove the whole price; with --price, start from none")
	flags.Int64Var(&maxOutput, "max-output-tokens", 0, "the most that the model writes in one reply; 0 removes it")
	return command
}

// request returns the call that makes the flags' changes to a record, which may be nil.
func (f *modelFlags) request(slug string, old *weirv1.Model) (_ *weirv1.PutModelRequest, err error) {
	old = cmp.Or(old, &weirv1.Model{})
	request := &weirv1.PutModelRequest{Slug: slug, Policy: old.Policy, Price: old.Price, PriceSource: old.PriceSource, MaxOutputTokens: cmp.Or(f.maxOutput, old.MaxOutputTokens)}
	if request.GetMaxOutputTokens() == 0 {
		request.MaxOutputTokens = nil
	}
	if f.noPrice {
		request.Price = nil
	}
	if f.noPrice || f.price.given() {
		request.PriceSource = new("")
		request.Price, err = f.price.edit(request.Price)
		if old.PriceSource != nil && request.Price != nil {
			request.PriceSource = new(policy.Corrected)
		}
	}
	if err == nil && f.policy.given() {
		request.Policy, err = f.policy.edit(old.Policy)
	}
	return request, err
}

func (c *client) setModel(ctx context.Context, slug string, f *modelFlags) error {
	old, err := c.record(ctx, slug)
	if err != nil {
		return err
	}
	request, err := f.request(slug, old)
	if err != nil {
		return err
	}
	reply, err := c.models.PutModel(ctx, request)
	if err != nil {
		return f.price.reword(f.policy.reword(err))
	}
	if policy.FollowsAnyModel(old) && !policy.FollowsAnyModel(reply.Model) && slug != policy.AnyModel {
		if other, _ := c.record(ctx, policy.AnyModel); other.GetPolicy() != nil {
			c.remark(`The policy of "*" no longer applies to %s. Give it limits of its own with --set.`, slug)
		}
	}
	return c.showModel(reply.Model)
}
