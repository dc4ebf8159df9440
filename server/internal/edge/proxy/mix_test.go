package proxy_test

import (
	"bufio"
	"context"
	"flag"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

var mixSeeds = flag.Uint64("mixes", 5, "how many seeded mixes of requests to send")

// An order is one random request of a mix.
type order struct {
	job
	path string
	body M
	// estimate is Weir's for the input.
	estimate int64
	// leaves says that the customer hangs up, at this fraction of the reply's pieces and then of that
	// piece's bytes.
	leaves          bool
	atPiece, atByte float64

	// stopped takes the pieces that the provider has sent when it pauses for the customer to leave.
	stopped chan []piece
	left    chan struct{}
	// delivered says that the provider sent a finished answer, or a finished part of one.
	delivered bool
	// hooked says that it goes through Envoy, which cancels the upstream whenever the customer leaves.
	hooked bool
}

func newOrder(random *rand.Rand, name string) *order {
	o := &order{path: []string{chat, chat, responses, messages}[random.IntN(4)], stopped: make(chan []piece, 1), left: make(chan struct{})}
	count := random.Int64N(300)
	o.estimate, o.length = count+4, 1+random.Int64N([]int64{100, 1500, 16_000}[random.IntN(3)])
	// The provider's template is longer than Weir thinks.
	o.input = o.estimate + random.Int64N(10)
	o.body = prompt(o.path, count, M{"user": name, "stream": random.IntN(3) > 0})
	caps := map[string][]string{chat: {"max_tokens", "max_completion_tokens"}, responses: {"max_output_tokens"}, messages: {"max_tokens"}}[o.path]
	if random.IntN(2) == 0 {
		o.body[caps[random.IntN(len(caps))]] = 1 + random.IntN(3000)
	}
	if o.path == chat {
		o.body["model"] = []string{Model, "ollama", "openai", "mistral"}[random.IntN(4)]
		o.body["n"] = []int{1, 1, 2, 5}[random.IntN(4)]
		if o.body["stream"] == true {
			o.body["stream_options"] = M{"include_usage": random.IntN(2) == 0}
		}
	}
	if random.IntN(3) == 0 {
		// The provider reasons in no time, so only the least that Weir charges for reasoning can cover it.
		o.body["reasoning_effort"], o.hidden = "high", random.Int64N(1025)
	}
	if o.leaves = random.IntN(5) < 2; o.leaves {
		o.atPiece, o.atByte = random.Float64(), random.Float64()
		if random.IntN(3) == 0 {
			o.atPiece = 1 - o.atPiece/20
		}
	}
	o.pause = o.waitForHangUp
	return o
}

// waitForHangUp makes the provider pause where the customer leaves, so that no race decides the bill. It
// then goes on if it has finished a part, and otherwise requires that Weir cancels it.
func (o *order) waitForHangUp(r *http.Request, reply []piece, sent int) bool {
	o.delivered = slices.ContainsFunc(reply[:sent], func(p piece) bool { return p.finishes })
	stop := int(o.atPiece * float64(len(reply)+1))
	if stop > 0 && strings.Contains(reply[stop-1].text, `"choices":[]`) {
		// The customer may never see the chunk with the usage.
		stop--
	}
	for o.hooked && o.body["stream"] == true && stop > 0 && (reply[stop-1].finishes || strings.Contains(reply[stop-1].text, `"choices":[]`)) {
		// The hook holds a finish back until more comes.
		stop--
	}
	if !o.leaves || sent != stop {
		return true
	}
	o.delivered = o.delivered && !o.hooked
	o.stopped <- reply[:sent]
	if <-o.left; !o.delivered {
		<-r.Context().Done()
	}
	return o.delivered
}

// send reads the reply to its end, or up to a byte of the last piece that the provider sends.
func (o *order) send(t *testing.T, a account, turn int) {
	if !o.leaves {
		if status, text := a.ask(turn, o.path, o.body); (status != 200 && status != 429) || (status == 200 && strings.Contains(text, `"error"`)) {
			t.Errorf("%v: got %d, ending in %s", o.body, status, text[max(len(text)-300, 0):])
		}
		return
	}
	ctx, hangUp := context.WithCancel(t.Context())
	defer close(o.left)
	defer hangUp()
	bodies, answered := make(chan io.Reader, 1), make(chan struct{})
	go func() {
		defer close(answered)
		if reply, err := a.open(ctx, turn, o.path, o.body); err == nil {
			defer reply.Body.Close()
			if reply.StatusCode == http.StatusOK {
				bodies <- reply.Body
				<-ctx.Done()
			}
		}
	}()
	select {
	case <-answered:
	case sent := <-o.stopped:
		if len(sent) == 0 {
			return
		}
		body := bufio.NewReader(<-bodies)
		for _, p := range sent[:len(sent)-1] {
			if !strings.Contains(p.text, `"choices":[]`) || o.body["stream_options"].(M)["include_usage"] == true {
				_, _ = body.Discard(len(p.text))
			}
		}
		_, _ = body.Discard(1 + int(o.atByte*float64(len(sent[len(sent)-1].text)-1)))
	}
}

func TestNoMixOfRequestsGetsPastTheLedgerOrTheBudget(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	sendMixes(t, Shared(t, p.asUpstream), p, "")
}

// sendMixes sends the mixes through the proxy, or through the Envoy at a URL.
func sendMixes(t *testing.T, w *Weir, p *provider, via string) {
	var hangUps, shortened, denied int
	for seed := range *mixSeeds {
		random, a := rand.New(rand.NewPCG(seed, 0)), openAccount(w, List(Budget("MONTH", "1")))
		orders, queue := make([]*order, 60), make(chan int, 60)
		a.via = via
		for i := range orders {
			orders[i] = newOrder(random, strconv.Itoa(i))
			orders[i].body["seed"], orders[i].hooked = p.plan(&orders[i].job), via != ""
			queue <- i
		}
		close(queue)
		var customers sync.WaitGroup
		for range 8 {
			customers.Go(func() {
				for i := range queue {
					orders[i].send(t, a, i)
				}
			})
		}
		customers.Wait()

		jobs, bill := p.take()
		var inputError int64
		for _, event := range a.charges(len(jobs)) {
			o := orders[event.Get("end_user").Int()]
			missed := (o.input - o.estimate) * inputRate
			if charged := costOf(event); (o.delivered && charged != o.bill()) || charged < o.bill()-missed {
				t.Errorf("seed %d: %v was billed %d and charged %d: %s", seed, o.body, o.bill(), charged, event.Get("tokens"))
			}
			inputError += missed
			if o.leaves {
				hangUps++
			} else if !strings.Contains(encode(o.body), "max_") && o.output < o.length {
				shortened++
			}
		}
		if denied += len(orders) - len(jobs); bill > 10*dime+inputError {
			t.Errorf("seed %d: a budget of %d was billed %d, with estimates short by %d", seed, 10*dime, bill, inputError)
		}
	}
	if t.Logf("%d hang-ups, %d answers shortened, %d requests denied", hangUps, shortened, denied); min(hangUps, shortened, denied) == 0 {
		t.Error("the mixes must reach all three")
	}
}
