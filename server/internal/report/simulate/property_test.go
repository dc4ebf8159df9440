package simulate_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/money"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var seeds = flag.Uint64("seeds", 4, "how many histories each property is tried on")

const requestsInHistory = 60

// gateway sends drawn requests to a site, over the replicas in turn, and keeps count.
type gateway struct {
	*site
	clients          []rpc.AdmissionServiceClient
	sent, admitted   int
	fellBack         int
	spend            int64
	denials, denying map[string]int64
}

func newGateway(w *Weir, name, file string) *gateway {
	g := &gateway{site: newSite(w, name, file)}
	for _, server := range w.Servers {
		principal, err := server.API.Catalog.Authenticate(g.Token)
		g.check(err)
		g.clients = append(g.clients, server.API.AdmissionClient(principal))
	}
	g.countAfresh()
	return g
}

func (g *gateway) countAfresh() {
	g.admitted, g.fellBack, g.spend, g.denials, g.denying = 0, 0, 0, map[string]int64{}, map[string]int64{}
}

func (g *gateway) check(err error) {
	g.T.Helper()
	if err != nil {
		g.T.Fatal(err)
	}
}

// admit reserves some tokens for a request. It returns what settles it, or nil if it is denied.
func (g *gateway) admit(r request, input int64, output *int64) (settle func()) {
	g.sent++
	client := g.clients[g.sent%len(g.clients)]
	reply, err := client.Admit(g.T.Context(), &weirv1.AdmitRequest{
		ApiKey: g.keys[r.key], Model: r.model, EndUser: r.endUser, ClientIp: r.address, ServiceTier: r.tier,
		InputTokens: input, CachedInputTokens: min(input, r.cached), MaxOutputTokens: output,
	})
	if g.check(err); !reply.Allowed {
		g.denials[r.key]++
		g.denying[fmt.Sprint(r.key, reply.Denial.Code, reply.Denial.Layer, reply.Denial.Counter)]++
		return nil
	}
	if g.admitted++; reply.Model != r.model {
		g.fellBack++
	}
	return func() {
		settled, err := client.Settle(g.T.Context(), &weirv1.SettleRequest{Reservation: reply.Reservation, Usage: &weirv1.Usage{
			InputTokens: &r.input, CachedInputTokens: r.cached, OutputTokens: &r.output, ReasoningTokens: r.reasoning, Uses: map[string]int64{"search": r.searches},
		}})
		g.check(err)
		cost, err := money.Parse(settled.CostUsd, money.Max)
		g.check(err)
		g.spend += cost
	}
}

func TestSettledInstantRequestsPassThePolicyThatAdmittedThem(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		denied := 0
		for seed := range *seeds {
			exact, d := seed%4 == 0, draws{rand.New(rand.NewPCG(seed, 1)), true}
			file := d.file(false)
			g, start := newGateway(w, fmt.Sprint("seed-", seed), file), w.Clock.Now()
			var middle time.Time
			var earlier gateway
			for i := range requestsInHistory {
				if w.Clock.Advance(d.gap()); i == requestsInHistory/2 {
					middle, earlier = w.Clock.Now(), *g
				}
				r := d.request()
				input, output := r.input, &r.output
				if !exact {
					input, output = oneOf(d, r.input, r.input/4, 2*r.input), oneOf(d, nil, new(r.output/2), new(r.output+300))
					r.reasoning, r.searches = r.output/2, d.Int64N(2)
				}
				if settle := g.admit(r, input, output); settle != nil {
					settle()
				}
			}
			denied += g.sent - g.admitted
			none := []any{"newly_denied", 0, "already_denied", 0, "newly_admitted", 0, "spend_saved_usd", "0", "denials", List(), "other_effects", List()}
			g.simulate(file, M{"start_time": stamp(start)}).Has(none...).Has("requests", g.admitted, "spend_usd", money.Format(g.spend))
			g.simulate(file, M{"start_time": stamp(middle)}).Has(none...).Has("requests", g.admitted-earlier.admitted, "spend_usd", money.Format(g.spend-earlier.spend))
			if t.Failed() {
				t.Fatalf("seed %d: %s", seed, file)
			}
		}
		if denied < int(*seeds)*requestsInHistory/10 {
			t.Errorf("only %d requests were denied, so the policies were hardly met", denied)
		}
	})
}

// running is a request that will be settled at a time.
type running struct {
	until  time.Time
	settle func()
}

// passTime settles the requests that end within some time, each at its own moment.
func passTime(w *Weir, open []running, length time.Duration) []running {
	end := w.Clock.Now().Add(length.Truncate(time.Millisecond))
	slices.SortStableFunc(open, func(a, b running) int { return a.until.Compare(b.until) })
	for ; len(open) > 0 && !open[0].until.After(end); open = open[1:] {
		w.Clock.Advance(open[0].until.Sub(w.Clock.Now()))
		open[0].settle()
	}
	w.Clock.Advance(end.Sub(w.Clock.Now()))
	return open
}

func TestAProposalDeniesExactlyWhatAServerWithItDenies(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		var denied int64
		for seed := range *seeds {
			// In some histories the real server gets the proposal only half-way, and in some requests take time.
			halfWay, lasting := seed&1 != 0, seed&2 != 0
			d := draws{rand.New(rand.NewPCG(seed, 2)), !halfWay}
			loose, tight := d.file(true), d.file(false)
			past, tighter := newGateway(w, fmt.Sprint("past-", seed), loose), newGateway(w, fmt.Sprint("real-", seed), loose)
			var since string
			var open []running
			for i := range requestsInHistory {
				if i == 0 && !halfWay || i == requestsInHistory/3 && halfWay {
					// The real server's new rate limits start empty, so the windows are left to empty here too.
					open = passTime(w, open, 5*time.Minute)
					tighter.apply(tight)
					since = past.now()
					past.countAfresh()
					tighter.countAfresh()
				}
				open = passTime(w, open, d.gap())
				r, length := d.request(), time.Duration(0)
				if lasting {
					length = time.Duration(d.IntN(20_000)) * time.Millisecond
				}
				input, output := oneOf(d, r.input, r.input, r.input/4, 2*r.input), oneOf(d, r.output, r.output, r.output/2, r.output+900)
				for _, g := range []*gateway{past, tighter} {
					if settle := g.admit(r, input, &output); settle != nil {
						open = append(open, running{w.Clock.Now().Add(length), settle})
					}
				}
			}
			passTime(w, open, time.Minute)

			answer := past.simulate(tight, M{"start_time": since, "limit": 1000}).Has(
				"requests", past.admitted, "newly_denied", past.admitted-tighter.admitted, "newly_fell_back", tighter.fellBack, "already_denied", 0,
				"proposed_spend_usd", money.Format(tighter.spend), "spend_saved_usd", money.Format(past.spend-tighter.spend))
			denials, denying := map[string]int64{}, map[string]int64{}
			for _, e := range answer.Get("denials").Array() {
				text := func(path string) string { return e.Get(path).String() }
				denials[text("key_name")] += e.Get("count").Int()
				denying[fmt.Sprint(text("key_name"), text("code"), text("layer"), text("counter"))] += e.Get("count").Int()
			}
			// Of two full limits, a server names a budget last while open reservations fill it.
			if !maps.Equal(denials, tighter.denials) || !lasting && !maps.Equal(denying, tighter.denying) {
				t.Errorf("the replay denies\n%v\nand the server\n%v", denying, tighter.denying)
			}
			if denied += answer.Get("newly_denied").Int(); t.Failed() {
				t.Fatalf("seed %d: %s", seed, tight)
			}
		}
		if denied < int64(*seeds)*requestsInHistory/10 {
			t.Errorf("only %d requests were denied, so the proposals were hardly met", denied)
		}
	})
}
