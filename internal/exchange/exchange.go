// Package exchange meters one request to an OpenAI or Anthropic API: it reads the request, watches
// the reply and decides the charge. It takes bytes and returns bytes, so it serves any transport.
//
// A transport calls [Parse] and [Request.Admit], and sends [Exchange.Body] upstream. It passes the
// reply through [Exchange.Begin], [Exchange.Feed] and [Exchange.End], and always ends with
// [Exchange.Settle].
package exchange

import (
	"context"

	weir "github.com/weir-limits/weir/sdk/go"
)

// Caller is who sent a request.
type Caller struct {
	APIKey, ClientIP string
}

// An Exchange is an admitted request and its reply. It is for one goroutine at a time.
type Exchange struct {
	Admission weir.Admission

	ctx     context.Context
	request *Request
	guard   *weir.Guard
	// At most one of these is set, once the status shows success.
	stream *eventStream
	whole  *wholeReply
	// unsent is what remains of a declared Content-Length.
	unsent  int64
	settled bool
}

// Admit reserves what the request may use. ctx must end when the customer leaves, and not
// before. The errors are those of [weir.Client.Admit].
func (c *Request) Admit(ctx context.Context, client *weir.Client, caller Caller) (*Exchange, error) {
	guard, err := client.Guard(ctx, weir.Request{
		APIKey:          caller.APIKey,
		Model:           c.Model,
		InputTokens:     c.estimate.InputTokens,
		MaxOutputTokens: c.estimate.OutputTokens,
		ServiceTier:     c.tier,
		NoOutput:        !c.route.generates(),
		EndUser:         c.EndUser,
		ClientIP:        caller.ClientIP,
	})
	if err != nil {
		return nil, err
	}
	return &Exchange{Admission: guard.Admission, ctx: ctx, request: c, guard: guard}, nil
}

type contextKey struct{}

// NewContext returns a context that carries an exchange.
func NewContext(ctx context.Context, x *Exchange) context.Context {
	return context.WithValue(ctx, contextKey{}, x)
}

// FromContext returns the exchange that ctx carries, or nil.
func FromContext(ctx context.Context) *Exchange {
	x, _ := ctx.Value(contextKey{}).(*Exchange)
	return x
}
