package proxy

import (
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
)

// Only these headers cross the proxy. Others could pick the operator's project or a route upstream,
// or show the customer the operator's account and limits.
var (
	requestHeaders = []string{
		"Accept", "Accept-Encoding", "Anthropic-Beta", "Anthropic-Version", "Content-Type", "Openai-Beta",
		"Traceparent", "Tracestate", "User-Agent",
	}
	replyHeaders = []string{
		"Cache-Control", "Content-Encoding", "Content-Length", "Content-Type", "Request-Id", "Retry-After",
		"Retry-After-Ms", "X-Request-Id", "X-Should-Retry",
	}
)

func keepOnly(header http.Header, names []string) {
	for name := range header {
		if !slices.Contains(names, name) {
			delete(header, name)
		}
	}
}

// newTransport sets no limit on the time to a reply, which a long completion may take minutes to start.
func newTransport() *http.Transport {
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout: 10 * time.Second,
		ForceAttemptHTTP2:   true,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 1024,
		// vLLM closes a connection that is idle for 5 s, and a request sent on it just then would fail.
		IdleConnTimeout: 4 * time.Second,
	}
}

// A forwarder sends each admitted request to the upstream of the model that was granted.
type forwarder struct {
	upstreams upstreams
	proxies   map[*upstream]*httputil.ReverseProxy
}

func newForwarder(all upstreams, transport http.RoundTripper, log *slog.Logger) *forwarder {
	f, pool := &forwarder{all, map[*upstream]*httputil.ReverseProxy{}}, &buffers{}
	for _, target := range all {
		screener := &screener{host: target.base.Host, apiKey: target.apiKey, headers: replyHeaders, log: log}
		f.proxies[target] = &httputil.ReverseProxy{
			Rewrite:        target.rewrite,
			Transport:      newSender(target, transport),
			BufferPool:     pool,
			ModifyResponse: screener.screen,
			ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
			ErrorHandler:   screener.fail,
		}
	}
	return f
}

func (f *forwarder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	admission, _ := weirhttp.AdmissionFrom(r.Context())
	next := f.proxies[f.upstreams.of(admission.GetModel())]
	if next == nil {
		weirhttp.Error(w, r, http.StatusNotFound, "model_not_found", "No upstream serves this model.")
		return
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	next.ServeHTTP(w, r)
}

func (u *upstream) rewrite(r *httputil.ProxyRequest) {
	target := u.urlOf(r.In.URL.Path)
	passQuery(r.In.URL, target)
	r.Out.URL, r.Out.Host = target, ""
	keepOnly(r.Out.Header, requestHeaders)
	u.authorize(r.Out.Header, strings.HasPrefix(r.In.URL.Path, exchange.MessagesPath))
}

// passQuery passes only the flag of Anthropic's beta client, since some upstreams read a model from the query.
func passQuery(from, to *url.URL) {
	if from.RawQuery == "beta=true" {
		to.RawQuery = strings.TrimPrefix(to.RawQuery+"&beta=true", "&")
	}
}

type buffer = [32 << 10]byte

// buffers implements [httputil.BufferPool].
type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte {
	if reused, ok := b.pool.Get().(*buffer); ok {
		return reused[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
