package blackbox

import (
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var imported = M{"price_source": "litellm"}

func TestAnImportedPriceLeavesTheLimitsOfEveryModelAsTheyAre(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price("*", "1", "1", Policy(List(RPM(100), Limit("TOKEN", "DAY", 2000))))
		key, requests, tokens := w.Key(w.Group(everyModel)), 100, 2000
		spend := func(cost string) {
			t.Helper()
			requests, tokens = requests-1, tokens-100
			reply := w.On(requests).Admit(key, 100).Is(200, "requests.remaining", requests, "tokens.remaining", tokens)
			w.Settle(reply.Text("reservation"), 100).Is(200, "cost_usd", cost)
		}
		spend("0.0001")
		w.Price(Model, "2", "2", imported)
		spend("0.0002")
		w.Price(Model, "3", "3", imported)
		spend("0.0003")
		w.Price(Model, "4", "4")
		spend("0.0004")
		w.Write("DELETE", modelRecords+Model, nil)
		spend("0.0001")
		w.Price(Model, "2", "2", imported)
		spend("0.0002")
		w.Price("other", "2", "2", imported)
		w.Admit(key, 0, M{"model": "other"}).Is(200, "requests.remaining", 99, "tokens.remaining", 2000)

		// A price set by hand hides the policy, as does an empty policy. What is used meanwhile counts afterwards.
		for _, hiding := range []M{{"price_source": ""}, {"price_source": "litellm", "policy": M{}}} {
			w.Price(Model, "4", "4", hiding)
			w.Settle(w.Admit(key, 0).Is(200, "tokens", Absent).Text("reservation"), 50).Is(200)
			w.Price(Model, "2", "2", imported)
			tokens -= 50
			spend("0.0002")
		}

		w.Price("*", "1", "1", Policy(List(Limit("TOKEN", "DAY", 1900))))
		w.B.Admit(key, 0).Is(200, "tokens.remaining", tokens-100)
		w.Write("DELETE", modelRecords+"*", nil)
		w.Settle(w.Reserve(key, 5000), 5000).Is(200, "cost_usd", "0.01")
	})
}

func TestARecordStaysImportedUntilItsPriceIsSetByHand(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		source := func(want any) { t.Helper(); w.B.Get(modelRecords+Model).Has("price_source", want) }
		w.Price(Model, "2", "2", imported, M{"max_output_tokens": 64_000})
		w.Get(modelRecords+Model).Has("@this", M{"slug": Model, "price": rates("2", "2"), "price_source": "litellm", "max_output_tokens": 64_000})
		w.Price(Model, "2.0", "2", Policy(List(RPM(5))))
		source("litellm")
		w.Price(Model, "3", "2")
		source(Absent)
		w.Price(Model, "2", "2", imported)
		w.Price(Model, "2", "2", M{"price_source": ""})
		source(Absent)

		// An edited copy of the record still names the list, however often it is sent.
		w.Price(Model, "2", "2", imported)
		for _, input := range []string{"4", "4", "5"} {
			w.Price(Model, input, "2", imported)
			source("corrected")
		}
	})
}

func TestAnImportedPriceAloneDoesNotListAModel(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		w.Price("by-hand", "1", "1")
		w.Price("limited", "1", "1", imported, Policy(List(RPM(5))))
		w.Price("listed", "1", "1", imported)
		w.Price("one-of-thousands", "1", "1", imported)
		key := w.Key(w.Group(M{"models": List(M{"slug": "*"}, M{"slug": "listed"})}))
		rpc(w.Client, "AdmissionService/ListAllowedModels", M{"api_key": key}).Is(200, "models", []string{"by-hand", "limited", "listed"})
		w.Admit(key, 1, M{"model": "one-of-thousands"}).Is(200)
	})
}
