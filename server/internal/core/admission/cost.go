package admission

import (
	"cmp"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// This does not compile unless the catalog keeps a price for as long as a reservation can name it.
const _ = uint64(catalog.PriceMemory - MaxReservationAge)

// noPrice stands in for the price of a model that has none.
var noPrice = money.NewPrice(money.Rates{})

// ratesFrom returns the rates at which a claim's estimate is reserved.
func (c *claim) ratesFrom(price *money.Price, uses map[string]int64) *money.Rates {
	return price.Dearest(c.input, c.tier, c.extras, uses)
}

// setPrice binds a claim, which has its estimate, to a price and to the rates that it has from that.
func (c *claim) setPrice(price *money.Price, rates *money.Rates) {
	flat, whole := price.Flat()
	if c.flat, c.digest, c.cost = flat, (money.Digest{}), 0; !whole {
		c.flat, c.digest = money.Flat{}, price.Digest()
	}
	if !whole || c.extras != 0 {
		c.cost = rates.Cost(c.estimate(), nil)
	}
}

// extrasOf returns the dearer kinds of token that a request may use.
func extrasOf(request *weirv1.AdmitRequest) (extras money.Extras) {
	given := request.Extras
	if given == nil && !request.FitOutput {
		return 0
	}
	// These are in the order of the kinds.
	for bit, allowed := range [...]bool{true, given.GetCacheWrite(), given.GetCacheWrite_1H(), given.GetAudioInput(), given.GetAudioOutput(), given != nil} {
		if allowed {
			extras |= 1 << bit
		}
	}
	return extras
}

// detailOf checks what a Settle says of a claim's request beside its counts.
func (c *claim) detailOf(request *weirv1.SettleRequest) (detail ledger.Detail, err error) {
	if request.Model == policy.AnyModel {
		return detail, fault.Field("model", "must name one model")
	}
	if request.Model != c.model {
		detail.ServedModel = request.Model
	}
	detail.Tier, detail.CostGiven = cmp.Or(request.Usage.ServiceTier, c.tier), request.CostUsd != nil
	detail.Uses, err = checkUses(request.Usage.Uses)
	return detail, fault.First(policy.CheckPriceName("usage.service_tier", request.Usage.ServiceTier), err, fault.Text("model", request.Model))
}

// costOf returns what to charge for an ending whose entry has all but its cost.
func (s *Service) costOf(ws *workspaceState, e *ending, request *weirv1.SettleRequest) (int64, error) {
	entry := &e.entry
	if entry.CostGiven {
		cost, err := money.ParseReported(*request.CostUsd)
		if err != nil {
			return 0, fault.Field("cost_usd", "%v", err)
		}
		return cost, nil
	}
	if entry.Tokens.Total() == 0 && entry.Uses == "" {
		// This is a refund, of the fee for the request too.
		return 0, nil
	}
	price, err := s.priceOf(ws, e)
	if err != nil {
		return 0, err
	}
	var cost int64
	if price == nil {
		rates := e.flat.Rates()
		cost = rates.Cost(entry.Tokens, request.Usage.Uses)
	} else {
		cost = costAt(price, entry.Tokens, e.prompts, entry.Tier, request.Usage.Uses)
	}
	if cost > money.Max {
		return 0, tooDear("usage")
	}
	return cost, nil
}

// costAt prices what a request used. prompts is nil unless it had several.
func costAt(price *money.Price, tokens money.Tokens, prompts []money.Tokens, tier string, uses map[string]int64) int64 {
	if prompts != nil {
		return price.CostOfPrompts(prompts, tier, uses)
	}
	return price.For(tokens.Input, tier).Cost(tokens, uses)
}

// priceOf returns the price of the model that served an ending, or else the one that its claim names. It
// returns nil if the claim's own rates apply.
func (s *Service) priceOf(ws *workspaceState, e *ending) (*money.Price, error) {
	if served := e.entry.ServedModel; served != "" {
		if price := s.Catalog.Snapshot().Workspace(ws.id).ServedPrice(served, e.model); price != nil {
			return price, nil
		}
	}
	if !e.hasDigest() {
		return nil, nil
	}
	if price := e.route.price; price != nil && price.Digest() == e.digest {
		return price, nil
	}
	if price := s.Catalog.Snapshot().Workspace(ws.id).PriceByDigest(e.model, e.digest); price != nil {
		return price, nil
	}
	// Another replica may have made the price a moment ago.
	snapshot, err := s.Catalog.Sync()
	w := snapshot.Workspace(ws.id)
	if err = fault.First(err, w.Err()); err != nil {
		return nil, err
	}
	if price := w.PriceByDigest(e.model, e.digest); price != nil {
		return price, nil
	}
	// The database has been restored from before the price was set.
	s.Log.Warn("The catalog lacks a reservation's price, so it is settled at today's", "workspace", ws.id, "model", e.model)
	if _, price := w.ModelScope(e.model); price != nil {
		return price, nil
	}
	return money.NewPrice(money.Rates{Request: e.cost}), nil
}
