// Package exchange meters one request to an OpenAI or Anthropic API: it reads the request, watches
// the reply and decides the charge. It takes bytes and returns bytes, so it serves any transport.
//
// A transport calls [Target.Parse] and [Request.Admit], and sends [Exchange.Body] upstream under
// [Exchange.Context]. It passes the reply through [Exchange.Begin], [Exchange.Feed] and
// [Exchange.End], and always ends with [Exchange.Settle].
package exchange

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
)

// leastUncapped is the least output that is reserved on a path that has no field for a cap.
const leastUncapped = 16_384

// An Exchange is an admitted request and its reply. It is for one goroutine at a time.
type Exchange struct {
	Admission weir.Admission

	request    *Request
	client     *weir.Client
	guard      *weir.Guard
	toolModels []toolModel
	// customer ends when the customer leaves, and upstream when the reply is no longer wanted.
	customer, upstream context.Context
	cancel             context.CancelFunc
	// readOnFor is how long to read on once the customer has left.
	readOnFor atomic.Int64
	now       func() time.Time
	sentAt    time.Time

	// granted is the output that Admit allowed, or 0 if it did not say. reserved starts there, and grows with a
	// stream.
	granted, reserved int64
	// tolerated is the cap that was sent, plus a margin for the upstream's own tokenizer. Up to there, a stream
	// does not grow its reservation.
	tolerated int64
	// fitted is the cap on one answer that Weir wrote for a request without one, or 0.
	fitted int64
	capRetries
	// once is set by [Exchange.SendOnce], and leastInput by [Exchange.Abandon].
	once       bool
	leastInput int64

	report report
	// At most one of these is set, once the status is known.
	stream         *eventStream
	whole, failure *wholeReply
	// unsent is what remains of a declared Content-Length.
	unsent int64
	// outputAtLeaving is a stream's output when its customer left, or -1.
	outputAtLeaving int64
	settled         bool
}

// Admit reserves the most that the request may use. ctx must end when the customer leaves, and not
// before. The errors are those of [weir.Client.Admit].
func (c *Request) Admit(ctx context.Context, client *weir.Client, caller Caller) (*Exchange, error) {
	x := &Exchange{request: c, client: client, customer: ctx, now: time.Now, outputAtLeaving: -1}
	x.upstream, x.cancel = context.WithCancel(context.WithoutCancel(ctx))
	// Until the request is sent, a customer who leaves is not waited for.
	stop := context.AfterFunc(ctx, x.cancel)
	err := x.reserve(caller)
	if !stop() {
		err = cmp.Or(err, ctx.Err())
	}
	if err != nil {
		x.refund()
		return nil, err
	}
	x.sentAt = x.now()
	x.readOnFor.Store(int64(drainTime))
	stop = context.AfterFunc(ctx, x.readOn)
	context.AfterFunc(x.upstream, func() { stop() })
	return x, nil
}

// Context is for the call to the upstream. It outlasts the customer's for as long as the reply's usage
// is worth waiting for, and ends at once when Weir stops a stream.
func (x *Exchange) Context() context.Context { return x.upstream }

func (x *Exchange) reserve(caller Caller) (err error) {
	c := x.request
	request := weir.Request{
		APIKey:          caller.APIKey,
		Group:           caller.Group,
		UserID:          caller.UserID,
		Model:           c.Model,
		InputTokens:     c.estimate.InputTokens,
		MaxOutputTokens: c.estimate.OutputTokens,
		NoOutput:        !c.route.generates(),
		FitOutput:       c.route.generates() && c.output.limit == 0,
		ServiceTier:     c.tier,
		Extras:          c.extras(),
		EndUser:         c.EndUser,
		ClientIP:        caller.ClientIP,
	}
	if request.FitOutput {
		request.Choices = c.output.answers
	}
	if deadline, ok := x.customer.Deadline(); ok {
		// A wait in a queue must end as a denial, while the customer can still be told.
		request.MaxQueueWait = cmp.Or(time.Until(deadline)-time.Second/4, -1)
	}
	for i := range c.tools.toolModels {
		// Once the request is admitted it counts, even if its tool's model is then denied. So that is tried first.
		trial := c.tools.toolModels[i].request(c, request)
		trial.DryRun = true
		if _, err := x.client.Admit(x.upstream, trial); err != nil {
			return err
		}
	}
	if x.guard, err = x.client.Guard(x.upstream, request); err != nil {
		return err
	}
	x.Admission = x.guard.Admission
	if err := x.holdOutput(); err != nil {
		return err
	}
	for _, edit := range c.tools.edits {
		c.edit(edit.name, edit.value)
	}
	x.toolModels, x.report.toolModels = c.tools.toolModels, map[string]weir.Usage{}
	for i := range x.toolModels {
		if err := x.admitToolModel(&x.toolModels[i], request); err != nil {
			return err
		}
		x.report.toolModels[x.toolModels[i].kind] = weir.Usage{}
	}
	return nil
}

// holdOutput writes the granted cap into the request. If some output is not bound by any cap, it reserves more for
// that.
func (x *Exchange) holdOutput() error {
	c, fit := x.request, x.Admission.GetMaxOutputTokens()
	x.reserved = cmp.Or(c.estimate.OutputTokens, fit)
	need := clampTokens(fit + c.output.beyond)
	if x.Admission.GetOutputLimited() {
		if x.fitted = max(fit/c.output.answers, 1); len(c.route.caps) == 0 {
			x.fitted, need = 0, max(need, leastUncapped)
		}
	}
	if fit > 0 && need > x.reserved {
		if denied := x.raise(weir.RenewOptions{MaxOutputTokens: need}); denied != nil {
			return denied
		}
	}
	if x.granted = x.reserved; c.output.limit > 0 || x.fitted > 0 {
		// The upstream counts with a tokenizer of its own.
		x.tolerated = x.granted + x.granted/16
	}
	x.writeCap()
	return nil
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
