package extproc

import (
	"errors"
	"io"
	"net/http"
	"strconv"

	"connectrpc.com/connect"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
)

// reply is the state of a call on its way back to the client.
type reply struct {
	// lockstep says that Envoy wants exactly one answer to each piece of the body, and owed that the last
	// piece has had none.
	lockstep, owed bool
	// own is the head of a reply that Envoy made before the request was forwarded.
	own *procv3.HttpHeaders

	// These are the upstream's reply as Envoy holds it. arrived is what is left of its last piece.
	upstreamStatus int
	upstreamHeader http.Header
	arrived        []byte
	replyEnded     bool
	replyTrailers  *procv3.HttpTrailers
	// broken is why the reply stopped short of its end.
	broken error

	// These are the reply that is being written. begun says that its headers have gone.
	status  int
	header  http.Header
	written []byte
	begun   bool
}

func readReplyHeaders(head *procv3.HttpHeaders) (http.Header, int) {
	header, pseudo := readHeaders(head.GetHeaders())
	status, _ := strconv.Atoi(pseudo[":status"])
	return header, status
}

// Reply waits for the reply to a request that has been forwarded, which may be an error of Envoy's own.
// Write the status before reading the body. After an error of either, the request's context has ended.
func (c *Call) Reply() (*http.Response, error) {
	message, err := c.next()
	if err != nil {
		return nil, err
	}
	if message.GetResponseHeaders() == nil {
		c.fault = errors.New("a message came out of turn; response_header_mode must be SEND")
		return nil, c.giveUp(c.fault)
	}
	return c.takeReply(message.GetResponseHeaders()), nil
}

func (c *Call) takeReply(head *procv3.HttpHeaders) *http.Response {
	c.upstreamHeader, c.upstreamStatus = readReplyHeaders(head)
	c.replyEnded = head.GetEndOfStream()
	return &http.Response{StatusCode: c.upstreamStatus, Header: c.upstreamHeader.Clone(), Body: replyBody{c}, Request: c.Request}
}

// passOwnReply lets Envoy's own reply through as it is, in place of whatever has been written.
func (c *Call) passOwnReply() {
	own := c.takeReply(c.own)
	defer own.Body.Close()
	c.status, c.header, c.written = own.StatusCode, own.Header, nil
	_, _ = io.Copy(c, own.Body)
}

// next returns the next message about the reply.
func (c *Call) next() (*procv3.ProcessingRequest, error) {
	for c.broken == nil {
		switch message, err := c.stream.receive(nil); {
		case err != nil:
			// Envoy ends a stream in the same ways whether the client has left, the upstream has broken off
			// or all went well. Only here is it known that the reply's end has not come.
			return nil, c.giveUp(err)
		case message.GetRequestTrailers() != nil:
			c.stream.sendRequestTrailers(message.GetRequestTrailers())
		case message.GetRequestBody() == nil:
			return message, nil
		}
	}
	return nil, c.broken
}

func (c *Call) giveUp(err error) error {
	c.broken = err
	c.leave()
	return err
}

type replyBody struct{ *Call }

func (replyBody) Close() error { return nil }

// Read sends what has been written before it waits for more. The answer to the last piece is left to
// [Call.finish], so that the client sees the end only when the call has done all its work.
func (b replyBody) Read(p []byte) (int, error) {
	for len(b.arrived) == 0 {
		if b.replyEnded {
			return 0, io.EOF
		}
		b.sendWritten(false)
		message, err := b.next()
		switch body := message.GetResponseBody(); {
		case err != nil:
			return 0, err
		case body != nil:
			b.arrived, b.replyEnded, b.owed = body.GetBody(), body.GetEndOfStream(), true
		case message.GetResponseTrailers() != nil:
			b.replyTrailers, b.replyEnded = message.GetResponseTrailers(), true
		default:
			b.fault = errors.New("a message came out of turn in a reply's body")
			return 0, b.giveUp(b.fault)
		}
	}
	n := copy(p, b.arrived)
	b.arrived = b.arrived[n:]
	return n, nil
}

// Header implements [http.ResponseWriter].
func (c *Call) Header() http.Header { return c.header }

// WriteHeader implements [http.ResponseWriter].
func (c *Call) WriteHeader(status int) {
	if c.status == 0 {
		c.status = status
	}
}

// Write implements [http.ResponseWriter].
func (c *Call) Write(p []byte) (int, error) {
	c.WriteHeader(http.StatusOK)
	c.written = append(c.written, p...)
	return len(p), nil
}

func (c *Call) sendHeaders() {
	if !c.begun {
		c.begun = true
		c.stream.sendReplyHeaders(&procv3.CommonResponse{HeaderMutation: changes(c.upstreamHeader, c.header)})
	}
}

func (c *Call) sendWritten(last bool) {
	c.sendHeaders()
	switch {
	case !c.lockstep:
		sendChunks(c.stream.sendReplyBody, c.written, last)
	case c.owed:
		c.stream.sendReplyBody(&procv3.CommonResponse{BodyMutation: replacement(c.written)})
	default:
		return
	}
	c.written, c.owed = c.written[:0], false
}

// sendWhole has Envoy answer with what has been written. If a reply has begun, Envoy resets it.
func (c *Call) sendWhole() error {
	return c.stream.messages.Send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_ImmediateResponse{ImmediateResponse: &procv3.ImmediateResponse{
		Status: &typev3.HttpStatus{Code: typev3.StatusCode(c.status)}, Headers: changes(nil, c.header), Body: c.written, Details: "weir",
	}}})
}

// finish sends the rest of the reply. It returns what the stream ends with.
func (c *Call) finish() error {
	c.WriteHeader(http.StatusOK)
	switch {
	case c.broken != nil:
		// If Envoy is still there, the rest of the reply must not pass unseen.
		c.writeRefusal(errMisconfigured)
		_ = c.sendWhole()
		return connect.NewError(connect.CodeCanceled, errors.New("the reply did not reach its end"))
	case !c.begun && c.status == c.upstreamStatus && c.replyEnded && len(c.written) == 0:
		c.sendHeaders()
	case !c.begun:
		return c.sendWhole()
	case c.lockstep && !c.replyEnded:
		// In this mode only the upstream can end a reply in good order.
		c.sendWritten(false)
		return c.sendWhole()
	default:
		if c.sendWritten(c.replyTrailers == nil); c.replyTrailers != nil {
			c.stream.sendReplyTrailers(c.replyTrailers)
		}
	}
	return nil
}
