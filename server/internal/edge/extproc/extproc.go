// Package extproc speaks Envoy's ext_proc protocol, and shows each of its streams as an HTTP call: a
// request to read, an upstream to forward it to once, and a reply to write. It knows nothing of limits.
//
// Envoy lets a request go on if its stream ends in good order, and under failure_mode_allow also if it
// fails. So whatever this package refuses, it refuses with an immediate response.
package extproc

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"connectrpc.com/connect"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/server/internal/base/guard"
)

// Procedure is the path that Envoy calls.
const Procedure = procv3.ExternalProcessor_Process_FullMethodName

// Config says whose streams are served, and how.
type Config struct {
	// Trust is given the gRPC call before any of it is read. It returns what serves its HTTP call, or the
	// reason why this Envoy is not trusted.
	Trust func(*http.Request) (serve func(*Call), _ error)
	// BodyTime is how long a request's body may take to arrive.
	BodyTime time.Duration
	Log      *slog.Logger
}

// A Call is one HTTP request that is passing through Envoy. It is also the [http.ResponseWriter] of that
// request, and is for one goroutine.
//
// A reply that is written with the status that [Call.Forward] returned takes the place of the
// upstream's, piece by piece. Any other is sent whole when the call ends, and stops the request.
type Call struct {
	// Request is the client's. Its context ends when the client leaves, or Envoy gives the request up.
	Request *http.Request
	// Metadata is what Envoy's other filters know of the request, by namespace. No client can write it.
	Metadata map[string]*structpb.Struct
	// Room, if set, is asked before a large piece of the request's body is taken in, and may refuse it.
	Room func(bytes int64) error

	stream *stream
	leave  context.CancelFunc
	// fault is what the operator must mend in Envoy's configuration.
	fault error
	request
	reply
}

// Misconfigured makes the call end in a 500, whatever is written, and logs the reason.
func (c *Call) Misconfigured(reason error) { c.fault = reason }

// errMisconfigured tells the client only whom to ask.
var errMisconfigured = &exchange.Refusal{
	Status: http.StatusInternalServerError, Code: "gateway_misconfigured", Message: "The gateway is not set up to meter this request. Weir's log has the reason.",
}

type handler struct {
	Config
	rpc http.Handler
	// These keep a mistake that every request meets from flooding the log.
	refusals, warnings rate.Sometimes
}

type wireKey struct{}

// NewHandler returns the handler of [Procedure].
func NewHandler(config Config) http.Handler {
	h := &handler{Config: config, refusals: rate.Sometimes{Interval: time.Second}, warnings: rate.Sometimes{Interval: time.Hour}}
	// A compressed message would hide its size.
	h.rpc = connect.NewBidiStreamHandler(Procedure, h.process, connect.WithReadMaxBytes(maxMessage), connect.WithCompression("gzip", nil, nil))
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	line := newWire(w, r)
	r = r.WithContext(context.WithValue(r.Context(), wireKey{}, line))
	r.Body = line
	h.rpc.ServeHTTP(line, r)
}

func (h *handler) process(ctx context.Context, messages *connect.BidiStream[procv3.ProcessingRequest, procv3.ProcessingResponse]) error {
	line := ctx.Value(wireKey{}).(*wire)
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	c := &Call{stream: &stream{line, messages}, leave: leave, reply: reply{header: http.Header{}}}
	serve, err := h.Trust(line.call)
	if err != nil {
		return h.refuse(c, connect.CodeUnauthenticated, err)
	}
	line.readUntil(time.Now().Add(h.BodyTime))
	if err := guard.Catch(func() error { h.run(ctx, c, serve); return nil }); err != nil {
		return h.refuse(c, connect.CodeInternal, err)
	}
	if c.fault != nil {
		return h.refuse(c, connect.CodeFailedPrecondition, c.fault)
	}
	return c.finish()
}

func (h *handler) run(ctx context.Context, c *Call, serve func(*Call)) {
	switch err := c.open(ctx); {
	case err == nil:
		if c.Request.RemoteAddr == "" {
			h.warnings.Do(func() {
				h.Log.Warn("Envoy sends no client address, so no limit on addresses applies; add source.address to its request_attributes")
			})
		}
		serve(c)
	case c.own == nil:
		c.writeRefusal(exchange.AsRefusal(err))
	}
	if c.own != nil {
		c.passOwnReply()
	}
}

// refuse stops the request for a reason that is the operator's to mend.
func (h *handler) refuse(c *Call, code connect.Code, reason error) error {
	h.refusals.Do(func() { h.Log.Error("A request from Envoy was refused", "error", reason) })
	c.writeRefusal(errMisconfigured)
	_ = c.sendWhole()
	return connect.NewError(code, errors.New(errMisconfigured.Message))
}

// writeRefusal replaces whatever has been written. It uses Anthropic's form, which holds OpenAI's.
func (c *Call) writeRefusal(refusal *exchange.Refusal) {
	c.header, c.status = http.Header{"Content-Type": {"application/json"}}, refusal.Status
	c.written, _ = json.Marshal(refusal.Body(true))
}
