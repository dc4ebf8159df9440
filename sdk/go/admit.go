package weir

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
)

// Request describes a model call that is about to be made. It needs Model, and either APIKey or Group.
type Request struct {
	// APIKey is the customer's key, not the workspace token.
	APIKey string
	// Group is a group's id or external id, in place of APIKey. The token must have the delegate scope.
	Group string
	// UserID names the user whose limits apply. It is only for use with Group.
	UserID string
	Model  string
	// InputTokens is the input estimate.
	InputTokens int64
	// CachedInputTokens is the part of InputTokens that is expected to come from the provider's cache.
	CachedInputTokens int64
	// ServiceTier is the tier asked of the provider. The estimate is reserved at its price.
	ServiceTier string
	// MaxOutputTokens is the output estimate. At zero, the policy's default_output_tokens applies.
	MaxOutputTokens int64
	// NoOutput makes a zero MaxOutputTokens mean zero, as for embeddings.
	NoOutput bool
	// FitOutput asks for an output cap that hard budgets and quotas have room for. The admission gives it
	// as MaxOutputTokens. If its OutputLimited is set, the caller must hold the model to that cap.
	FitOutput bool
	// Choices is how many answers share a fitted cap. The default is one.
	Choices int64
	// Extras, if set, has the estimate reserved at the dearest rates that it allows.
	Extras   *weirv1.Extras
	EndUser  string
	ClientIP string
	// RequestID makes the caller's own retries count once. One is generated if it is empty.
	RequestID string
	// Lease is how long the reservation holds its slot unless renewed, rounded up to whole seconds.
	// The default is 5 minutes.
	Lease time.Duration
	// Wait is how long the client may keep retrying a denial, each time after its retry time. By
	// default a denial is returned at once.
	Wait time.Duration
	// MaxQueueWait shortens the server's wait under the action QUEUE. A negative value means no wait.
	MaxQueueWait time.Duration
	// ReadOnly lets a request without tokens pass a spent budget under REJECT_WRITES.
	ReadOnly bool
	// DryRun decides and takes nothing.
	DryRun bool
}

// Admission is a request that may run. Its fields include Reservation, Model (which differs from
// the one asked for after a fallback), Warnings, and the headroom in Requests and Tokens.
type Admission struct {
	*weirv1.AdmitResponse
	// FailedOpen says that Weir was out of reach and Config.FailOpen let the request through. There
	// is no reservation, and nothing is counted.
	FailedOpen bool
}

// admitMessage holds a message and what it points to, so that they take one allocation.
type admitMessage struct {
	weirv1.AdmitRequest
	maxOutputTokens int64
}

// Admit reserves the estimate against every limit that applies. The caller must then call
// [Client.Settle]; [Client.Guard] does both.
//
// The error is a [*DeniedError], an [*OutageError], a [*RejectedError] or that of ctx.
func (c *Client) Admit(ctx context.Context, request Request) (Admission, error) {
	message, size, err := c.encodeAdmit(&request)
	if err != nil {
		return Admission{}, err
	}
	var waitUntil time.Time
	if request.Wait > 0 {
		waitUntil = time.Now().Add(request.Wait)
	}
	for {
		if err := ctx.Err(); err != nil {
			return Admission{}, err
		}
		response, err := retry(ctx, &c.config, func() (*weirv1.AdmitResponse, error) {
			return c.admitOnce(ctx, message, size)
		})
		switch {
		case err == nil && response.GetAllowed():
			return Admission{AdmitResponse: response}, nil
		case c.config.FailOpen && isOutage(err):
			return Admission{AdmitResponse: &weirv1.AdmitResponse{Allowed: true, Model: request.Model}, FailedOpen: true}, nil
		case err != nil:
			return Admission{}, err
		case response.GetDenial() == nil:
			return Admission{}, &OutageError{Cause: errors.New("the reply holds no decision")}
		}
		denied := &DeniedError{Denial: response.GetDenial()}
		if request.Wait <= 0 || !awaitRetryTime(ctx, denied, waitUntil) {
			return Admission{}, denied
		}
	}
}

// awaitRetryTime sleeps until a denied request should fit, unless that is too late.
func awaitRetryTime(ctx context.Context, denied *DeniedError, until time.Time) bool {
	if deadline, ok := ctx.Deadline(); ok && deadline.Add(-replyMargin).Before(until) {
		until = deadline.Add(-replyMargin)
	}
	pause, fits := denied.RetryAfter()
	left := time.Until(until)
	if !fits || pause > left {
		return false
	}
	// The jitter keeps callers that were denied together from coming back together.
	sleep(ctx, min(pause+rand.N(pause/10+25*time.Millisecond), left))
	return true
}

// encodeAdmit builds the message, and refuses one that would spoil a batch. The size is an upper bound.
func (c *Client) encodeAdmit(r *Request) (message *weirv1.AdmitRequest, size int, err error) {
	size = 128
	for _, field := range [...]struct{ name, value string }{
		{"api_key", r.APIKey}, {"model", r.Model}, {"end_user", r.EndUser}, {"client_ip", r.ClientIP}, {"request_id", r.RequestID},
		{"service_tier", r.ServiceTier}, {"group", r.Group}, {"user_id", r.UserID},
	} {
		if size += len(field.value); size > bounds.MaxItemBytes {
			return nil, 0, invalid(field.name, "is too long")
		}
		if !utf8.ValidString(field.value) {
			return nil, 0, invalid(field.name, "must be valid UTF-8")
		}
	}
	if r.Extras != nil {
		encoded, err := proto.Marshal(r.Extras)
		if size += len(encoded); err != nil || size > bounds.MaxItemBytes {
			return nil, 0, invalid("extras", "must name few fees, in valid UTF-8")
		}
	}
	m := &admitMessage{maxOutputTokens: r.MaxOutputTokens}
	m.ApiKey, m.Model, m.EndUser, m.ClientIp, m.RequestId = r.APIKey, r.Model, r.EndUser, r.ClientIP, r.RequestID
	m.InputTokens, m.LeaseSeconds, m.ReadOnly, m.DryRun = r.InputTokens, wholeSeconds(r.Lease), r.ReadOnly, r.DryRun
	m.CachedInputTokens, m.ServiceTier, m.Group, m.UserId = r.CachedInputTokens, r.ServiceTier, r.Group, r.UserID
	m.FitOutput, m.Choices, m.Extras = r.FitOutput, r.Choices, r.Extras
	if r.MaxOutputTokens != 0 || r.NoOutput {
		m.MaxOutputTokens = &m.maxOutputTokens
	}
	if r.MaxQueueWait != 0 {
		m.MaxWaitSeconds = new(min(max(r.MaxQueueWait, 0), bounds.MaxQueueWait).Seconds())
	}
	if m.RequestId == "" {
		var id [32]byte
		m.RequestId = string(strconv.AppendUint(append(id[:0], c.idPrefix...), c.idCount.Add(1), 36))
	}
	return &m.AdmitRequest, size, nil
}

func wholeSeconds(d time.Duration) int64 {
	seconds := int64(d / time.Second)
	if d%time.Second > 0 {
		seconds++
	}
	return seconds
}

func (c *Client) admitOnce(ctx context.Context, message *weirv1.AdmitRequest, size int) (*weirv1.AdmitResponse, error) {
	if c.config.DisableBatching {
		return c.admitAlone(ctx, message)
	}
	result, err := c.admits.do(ctx, message, size)
	switch {
	case result.GetResponse() != nil:
		return result.GetResponse(), nil
	case result.GetMustWait():
		response, err := c.admitAlone(ctx, message)
		if err != nil && ctx.Err() != nil {
			// The limit is known to be full, so running out of time must not fail open.
			return nil, ctx.Err()
		}
		return response, err
	case errors.Is(err, errSendAlone):
		return c.admitAlone(ctx, message)
	case err != nil:
		return nil, err
	}
	return nil, fromItem(result.GetError())
}

// replyMargin is the time left between the end of a wait and the caller's deadline.
const replyMargin = 250 * time.Millisecond

// admitAlone calls unary Admit, which may queue. It ends the wait before the caller's deadline, so
// that a full limit shows as a denial.
func (c *Client) admitAlone(ctx context.Context, message *weirv1.AdmitRequest) (*weirv1.AdmitResponse, error) {
	wait := bounds.MaxQueueWait
	if message.MaxWaitSeconds != nil {
		wait = time.Duration(message.GetMaxWaitSeconds() * float64(time.Second))
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline)-replyMargin < wait {
		wait = max(time.Until(deadline)-replyMargin, 0)
		message.MaxWaitSeconds = new(wait.Seconds())
	}
	ctx, cancel := context.WithTimeout(ctx, wait+c.config.Timeout)
	defer cancel()
	response, err := c.rpc.Admit(ctx, message)
	return response, fromRPC(err)
}

func (c *Client) sendAdmits(requests []*weirv1.AdmitRequest) ([]*weirv1.AdmitResult, error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.config.Timeout)
	defer cancel()
	response, err := c.rpc.BatchAdmit(ctx, &weirv1.BatchAdmitRequest{Requests: requests})
	return response.GetResults(), err
}

// release refunds an admission whose caller has gone. One with the caller's own request id is
// kept, because the caller may have retried and be using that very reservation.
func (c *Client) release(request *weirv1.AdmitRequest, result *weirv1.AdmitResult) {
	reservation := result.GetResponse().GetReservation()
	if reservation != "" && strings.HasPrefix(request.GetRequestId(), c.idPrefix) {
		c.settleLater(newSettlement(reservation, Usage{}))
	}
}
