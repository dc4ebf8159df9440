package proxy

import (
	"bytes"
	"io"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/weir-limits/weir/internal/exchange"
)

// findingLife is how long Weir remembers whether a model accepted stream_options.
const findingLife = 10 * time.Minute

// A finding says whether a model took stream_options.
type finding struct {
	refused bool
	expires time.Time
}

// A sender writes each request as its upstream wants it. If the upstream refuses stream_options, it sends
// the request again without.
type sender struct {
	upstream  *upstream
	transport http.RoundTripper
	// findings is by model, since one upstream may be a gateway to many servers.
	findings *lru.Cache[string, finding]
}

func newSender(u *upstream, transport http.RoundTripper) *sender {
	findings, _ := lru.New[string, finding](1024)
	return &sender{u, transport, findings}
}

// RoundTrip implements [http.RoundTripper].
func (s *sender) RoundTrip(r *http.Request) (*http.Response, error) {
	x := exchange.FromContext(r.Context())
	slug, form := x.Admission.GetModel(), exchange.Upstream{NameOf: s.upstream.nameOf}
	// Without stream_options a stream reports no usage, and hidden reasoning goes uncharged. A customer must not be
	// able to bring that about. So the field is never dropped if the customer put options of their own in it, or if
	// the model has accepted it lately.
	if !x.AsksOnlyForUsage() {
		return s.send(r, x, form)
	}
	last, known := s.findings.Get(slug)
	known = known && time.Now().Before(last.expires)
	if form.NoStreamOptions = known && last.refused; form.NoStreamOptions {
		return s.send(r, x, form)
	}
	reply, err := s.send(r, x, form)
	if err == nil && !known && mayRefuseOptions(reply) {
		_ = reply.Body.Close()
		form.NoStreamOptions = true
		reply, err = s.send(r, x, form)
	}
	if err == nil && reply.StatusCode == http.StatusOK {
		s.findings.Add(slug, finding{refused: form.NoStreamOptions, expires: time.Now().Add(findingLife)})
	}
	return reply, err
}

func (s *sender) send(r *http.Request, x *exchange.Exchange, form exchange.Upstream) (*http.Response, error) {
	r = r.Clone(r.Context())
	x.Attach(r, form)
	return s.transport.RoundTrip(r)
}

// mayRefuseOptions reports whether a reply is a 422, or a 400 that names stream_options. It leaves the
// body to be read again.
func mayRefuseOptions(reply *http.Response) bool {
	if reply.StatusCode != http.StatusBadRequest {
		return reply.StatusCode == http.StatusUnprocessableEntity
	}
	body, _ := readError(reply)
	reply.Body = io.NopCloser(bytes.NewReader(body))
	return bytes.Contains(body, []byte("stream_options"))
}
