package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"unicode"

	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/internal/exchange"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/extproc"
)

const (
	// modelHeader names the slug that was granted, so that Envoy can route by it.
	modelHeader = "X-Weir-Model"
	// transitCopies is how many more copies of a large message are made while it comes in and goes back.
	transitCopies = 3
)

// Host is what the hook needs of the server that it runs in.
type Host struct {
	// Admission returns a client of a workspace, in this process.
	Admission func(workspace string) weirv1connect.AdmissionServiceClient
	// GroupOf returns the id of the group of a key or a JWT, or "".
	GroupOf func(workspace, apiKey string) string
	// CallerOf returns whom some verified claims stand for.
	CallerOf func(workspace string, claims map[string]any) (catalog.Caller, error)
	// Enter returns the room for one request of a group.
	Enter func(group string) weirhttp.Pass
	// Stopping reports whether the server has begun to stop.
	Stopping func() bool
	Log      *slog.Logger
}

// A Hook meters the requests that pass through Envoy. It runs the proxy's middleware on each, with
// Envoy in the place of the forwarder.
type Hook struct {
	host     Host
	config   HookConfig
	rules    hookRules
	options  weirhttp.Options
	screener *screener
	running  *running
	buffers  buffers
	// workspaces has a *hookedWorkspace for each id that an Envoy has come with.
	workspaces sync.Map
}

type hookedWorkspace struct {
	client  *weir.Client
	handler http.Handler
}

type callKey struct{}

// NewHook returns a hook, which also obeys the proxy's flags that are not about upstreams or browsers.
func NewHook(shared Config, config HookConfig, host Host) (*Hook, error) {
	options, err := shared.options(host.Log)
	if err != nil {
		return nil, err
	}
	rules, err := config.rules()
	screener := &screener{host: "behind Envoy", headers: rules.replyHeaders, log: host.Log}
	return &Hook{host: host, config: config, rules: rules, options: options, screener: screener, running: newRunning()}, err
}

// Mount adds ext_proc to a mux. trust says who the Envoy behind a call is, or why it is not trusted.
func (h *Hook) Mount(mux *http.ServeMux, trust func(*http.Request) (*auth.Principal, error)) {
	mux.Handle(extproc.Procedure, h.running.awaited(extproc.NewHandler(extproc.Config{
		BodyTime: h.config.BodyTimeout,
		Log:      h.host.Log,
		Trust: func(r *http.Request) (func(*extproc.Call), error) {
			envoy, err := trust(r)
			if err != nil {
				return nil, fmt.Errorf("this Envoy is not trusted: %w", err)
			}
			return func(call *extproc.Call) { h.serve(envoy, call) }, nil
		},
	})))
}

func (h *Hook) workspace(id string) *hookedWorkspace {
	found, ok := h.workspaces.Load(id)
	if !ok {
		client, options := newClient(h.host.Admission(id), h.host.Log), h.options
		options.Enter = func(apiKey string) weirhttp.Pass { return h.host.Enter(h.host.GroupOf(id, apiKey)) }
		found, _ = h.workspaces.LoadOrStore(id, &hookedWorkspace{client, weirhttp.Middleware(client, options, http.HandlerFunc(h.forward))})
	}
	return found.(*hookedWorkspace)
}

// A hookedCall is a call with the room that its large messages take until the request has been forwarded.
type hookedCall struct {
	*extproc.Call
	transit weirhttp.Pass
}

func (c *hookedCall) leaveTransit() {
	if c.transit != nil {
		c.transit.Leave()
		c.transit = nil
	}
}

func (h *Hook) serve(envoy *auth.Principal, call *extproc.Call) {
	c := &hookedCall{Call: call}
	defer c.leaveTransit()
	ctx := context.WithValue(call.Request.Context(), callKey{}, c)
	group := func() string { return h.host.GroupOf(envoy.Workspace, exchange.KeyIn(call.Request.Header)) }
	if claims := claimsOf(call); claims != nil {
		voucher, err := h.vouch(envoy, claims)
		if err != nil {
			call.Misconfigured(err)
			return
		}
		ctx, group = exchange.WithVoucher(ctx, voucher), func() string { return voucher.Group }
	}
	call.Room = func(bytes int64) error {
		if c.transit == nil {
			c.transit = h.host.Enter(group())
		}
		if !c.transit.Hold(transitCopies * bytes) {
			return exchange.ErrOverloaded
		}
		return nil
	}
	h.workspace(envoy.Workspace).handler.ServeHTTP(call, call.Request.WithContext(ctx))
}

// forward has Envoy send an admitted request, and passes its reply back through the middleware.
func (h *Hook) forward(w http.ResponseWriter, r *http.Request) {
	call, x := r.Context().Value(callKey{}).(*hookedCall), exchange.FromContext(r.Context())
	slug := x.Admission.GetModel()
	// A server that does not obey max_tokens refuses it, where some ignore the other field in silence.
	x.SendOnce(cmp.Or(h.rules.capFields.of(slug), "max_tokens"))
	keepOnly(r.Header, h.rules.requestHeaders)
	// Envoy gives up on a request with a header that it cannot write.
	if r.Header.Del(modelHeader); !strings.ContainsFunc(slug, unicode.IsControl) {
		r.Header.Set(modelHeader, slug)
	}
	target := &url.URL{Path: r.URL.Path}
	passQuery(r.URL, target)
	call.Forward(target, r.Header, x.Body(exchange.Upstream{NoStreamOptions: h.rules.noStreamOptions.of(slug) != ""}))
	call.leaveTransit()

	reply, err := call.Reply()
	var withheld bool
	if err == nil {
		defer reply.Body.Close()
		withheld, err = h.screener.screenHead(reply)
	}
	if err != nil {
		h.screener.fail(w, call.Request, err)
		return
	}
	for name, values := range reply.Header {
		w.Header()[name] = values
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(reply.StatusCode)
	if reply.StatusCode >= http.StatusBadRequest {
		body := h.screener.errorBody(reply, withheld)
		_, _ = io.Copy(io.Discard, reply.Body)
		_, _ = w.Write(body)
	} else if h.relay(w, reply.Body, x) != nil && !h.host.Stopping() {
		// A replica that stops cuts replies itself, and their customers should not pay for that.
		x.Abandon(h.rules.unseenInput)
	}
}

// relay passes a body on until it ends or is stopped at a limit, and fails if it broke off.
func (h *Hook) relay(w io.Writer, body io.Reader, x *exchange.Exchange) error {
	buffer := h.buffers.Get()
	defer h.buffers.Put(buffer)
	for !x.StoppedAtLimit() {
		n, err := body.Read(buffer)
		if err == io.EOF {
			break
		} else if err != nil {
			return err
		}
		_, _ = w.Write(buffer[:n])
	}
	return nil
}

// Close is as [Proxy.Close].
func (h *Hook) Close() (err error) {
	h.running.stop()
	for _, w := range h.workspaces.Range {
		err = errors.Join(err, w.(*hookedWorkspace).client.Close(context.Background()))
	}
	return err
}
