package admission

import (
	"testing"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/money"
)

func TestPricingARequestAllocatesNothing(t *testing.T) {
	flat := money.Flat{Input: 3 * money.Dollar, Output: 15 * money.Dollar}.Rates()
	long := money.Variant{Above: 1000, Rates: money.Flat{Input: 6 * money.Dollar}.Rates()}
	request := &weirv1.SettleRequest{Usage: &weirv1.Usage{InputTokens: new(int64(1000)), OutputTokens: new(int64(100)), ReasoningTokens: 40}}
	for _, price := range []*money.Price{money.NewPrice(flat), money.NewPrice(flat, long)} {
		s, e, room := &Service{}, &ending{route: &route{price: price}}, make([]byte, 0, 128)
		var err error
		allocations := testing.AllocsPerRun(10, func() {
			e.setPrice(price, e.ratesFrom(price, nil))
			e.append(room)
			e.entry.Tokens, _ = checkUsage(request.Usage)
			e.entry.Detail, _ = e.detailOf(request)
			e.entry.Cost, err = s.costOf(nil, e, request)
		})
		if allocations > 0 || err != nil || e.entry.Cost != 4_500_000 {
			t.Errorf("%v allocations for a cost of %d, %v", allocations, e.entry.Cost, err)
		}
	}
}
