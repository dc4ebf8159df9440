package proxy_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"io"
	"maps"
	"math"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// dime is $0.10 in billionths.
const dime = 100_000_000

var anyModel = M{"models": List(M{"slug": "*"})}

// An account is a group and its key.
type account struct {
	*Weir
	name, key string
	// via, if it is set, is the URL of a gateway to call in place of the proxy.
	via string
}

// openAccount returns one that may call every model at the provider's price.
func openAccount(w *Weir, limits []M, more ...M) account {
	w.Price("*", "3", "15")
	return accountWith(w, anyModel, Policy(limits, more...))
}

func accountWith(w *Weir, fields ...M) account {
	name := rand.Text()
	return account{Weir: w, name: name, key: w.Key(w.Group(append(fields, M{"metadata": M{"external_entity_id": name}})...))}
}

func withADime(w *Weir, more ...M) account {
	return openAccount(w, List(Budget("MONTH", "0.10")), more...)
}

// prompt returns a request with one message, which is estimated at 4 tokens more than its words.
func prompt(path string, count int64, fields ...M) M {
	list := "messages"
	if path == responses {
		list = "input"
	}
	body := M{"model": Model, list: List(M{"role": "user", "content": words(count)})}
	for _, more := range fields {
		maps.Copy(body, more)
	}
	return body
}

// open sends a request to one of the replicas. The caller closes the reply.
func (a account) open(ctx context.Context, turn int, path string, body M) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, "POST", cmp.Or(a.via, a.On(turn).URL())+path, strings.NewReader(encode(body)))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+a.key)
	return http.DefaultClient.Do(request)
}

// ask sends a request, and reads its reply, which must end in good order.
func (a account) ask(turn int, path string, body M) (int, string) {
	reply, err := a.open(a.T.Context(), turn, path, body)
	if err != nil {
		a.T.Error(err)
		return 0, ""
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if err != nil {
		a.T.Error(err)
	}
	return reply.StatusCode, string(text)
}

// charges waits for some requests to be in the ledger, and returns their events.
func (a account) charges(count int) (events []gjson.Result) {
	Eventually(a.T, "the requests are settled", func() bool {
		events = a.Get("/v1/gateway/events?limit=1000&external_entity_ids=" + a.name).Get("items").Array()
		return len(events) >= count
	})
	return events
}

func costOf(events ...gjson.Result) (billionths int64) {
	for _, event := range events {
		billionths += int64(math.Round(event.Get("cost_usd").Float() * 1e9))
	}
	return billionths
}
