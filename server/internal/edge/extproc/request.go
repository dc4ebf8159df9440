package extproc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/weir-limits/weir/internal/exchange"
)

// smallMessage is the largest message that is read without asking for room.
const smallMessage = 64 << 10

var (
	errSlowBody = &exchange.Refusal{Status: http.StatusRequestTimeout, Code: "request_timeout", Message: "The request body did not arrive in time."}
	errLongHead = &exchange.Refusal{Status: http.StatusRequestHeaderFieldsTooLarge, Code: "request_too_large", Message: "The request's headers must be at most 1 MiB."}
	// errAnswered says that Envoy has answered the request by itself.
	errAnswered = errors.New("the gateway has answered")
)

// request is the state of a call on its way to the upstream.
type request struct {
	// buffered says that the body comes in one message, which Envoy sends once the headers are answered.
	buffered, headersAnswered bool
	// sent has the headers as Envoy holds them.
	sent http.Header
	// unread is what is left of the last message's body.
	unread          []byte
	requestEnded    bool
	requestTrailers *procv3.HttpTrailers
}

// open reads the first message, and makes the request of it.
func (c *Call) open(ctx context.Context) error {
	first, err := c.stream.receive(func(size int64) error {
		if size > maxHead {
			return errLongHead
		}
		return nil
	})
	if err != nil {
		return late(err)
	}
	if c.fault = c.takeModes(first); c.fault != nil {
		return c.fault
	}
	head := first.GetRequestHeaders()
	if head == nil {
		return c.unexpected(first)
	}
	header, pseudo := readHeaders(head.GetHeaders())
	target, err := url.ParseRequestURI(pseudo[":path"])
	if err != nil {
		return exchange.BadRequest("", "The request's path could not be read.")
	}
	r := &http.Request{Method: pseudo[":method"], URL: target, ProtoMajor: 2, Header: header, Body: requestBody{c}}
	for _, attributes := range first.GetAttributes() {
		if address := attributes.GetFields()["source.address"]; address != nil {
			r.RemoteAddr = address.GetStringValue()
		}
	}
	c.sent, c.requestEnded, c.Metadata = header.Clone(), head.GetEndOfStream(), first.GetMetadataContext().GetFilterMetadata()
	r.ContentLength, err = c.bodySize()
	c.Request = r.WithContext(ctx)
	return err
}

// takeModes notes how bodies will come. In any other mode some of a request or reply would pass unseen.
func (c *Call) takeModes(first *procv3.ProcessingRequest) error {
	modes := first.GetProtocolConfig()
	in, out := modes.GetRequestBodyMode(), modes.GetResponseBodyMode()
	c.buffered, c.lockstep = in == filterv3.ProcessingMode_BUFFERED, out == filterv3.ProcessingMode_STREAMED
	switch {
	case first.GetObservabilityMode():
		return errors.New("observability_mode must be off, since Envoy then ignores every answer")
	case modes == nil:
		return errors.New("the first message has no protocol_config, so its body modes are unknown; use a newer Envoy")
	case !c.buffered && in != filterv3.ProcessingMode_FULL_DUPLEX_STREAMED:
		return fmt.Errorf("request_body_mode is %v, and must be FULL_DUPLEX_STREAMED or BUFFERED", in)
	case !c.lockstep && out != filterv3.ProcessingMode_FULL_DUPLEX_STREAMED:
		return fmt.Errorf("response_body_mode is %v, and must be FULL_DUPLEX_STREAMED or STREAMED", out)
	}
	return nil
}

// bodySize returns the size of the request's body, or a little more, or -1 if that is not known yet.
func (c *Call) bodySize() (int64, error) {
	if size, err := strconv.ParseUint(c.sent.Get("Content-Length"), 10, 63); err == nil || c.requestEnded {
		return int64(size), nil
	}
	if !c.buffered {
		return -1, nil
	}
	c.askForBody()
	size, err := c.stream.nextSize()
	// The message holds more than the body, so one that is just too large is refused only once it is read.
	return min(size, exchange.MaxBody), late(err)
}

// askForBody has Envoy send a buffered body. It takes the key away already, since an Envoy that fails
// open sends the request on if the next answer is late.
func (c *Call) askForBody() {
	kept := c.sent.Clone()
	for _, name := range exchange.KeyHeaders {
		kept.Del(name)
	}
	c.stream.sendRequestHeaders(&procv3.CommonResponse{HeaderMutation: changes(c.sent, kept)})
	c.sent, c.headersAnswered = kept, true
}

func late(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errSlowBody
	}
	return err
}

// unexpected takes a message that has come in place of the request, or of the rest of it. Envoy's own
// replies do: its errors, its redirects and its answers to a browser's preflight.
func (c *Call) unexpected(message *procv3.ProcessingRequest) error {
	if head := message.GetResponseHeaders(); head != nil {
		if _, status := readReplyHeaders(head); status >= http.StatusMultipleChoices || head.GetEndOfStream() {
			c.own = head
			return errAnswered
		}
	}
	c.fault = errors.New("a message came out of turn; request_header_mode must be SEND")
	return c.fault
}

type requestBody struct{ *Call }

func (requestBody) Close() error { return nil }

func (b requestBody) Read(p []byte) (int, error) {
	for len(b.unread) == 0 {
		// A buffered body is large, and has been copied.
		b.unread = nil
		if b.requestEnded {
			// A queue and a model may take minutes, and Envoy has timeouts of its own for them.
			if !b.stream.wire.liftDeadline() {
				return 0, errSlowBody
			}
			return 0, io.EOF
		}
		if b.buffered && !b.headersAnswered {
			// A body for which there is no room need not be sent at all.
			if err := b.allow(b.Request.ContentLength); err != nil {
				return 0, err
			}
			b.askForBody()
		}
		message, err := b.stream.receive(b.allow)
		switch body := message.GetRequestBody(); {
		case err != nil:
			return 0, late(err)
		case body != nil:
			b.unread, b.requestEnded = body.GetBody(), body.GetEndOfStream() || b.buffered
		case message.GetRequestTrailers() != nil:
			b.requestTrailers, b.requestEnded = message.GetRequestTrailers(), true
		default:
			return 0, b.unexpected(message)
		}
	}
	n := copy(p, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

func (b requestBody) allow(size int64) error {
	switch {
	case size > maxMessage:
		return exchange.ErrTooLarge
	case size > smallMessage && b.Room != nil:
		return b.Room(size)
	}
	return nil
}

// Forward has Envoy send the request on with this URL, these headers and this body. The client's body
// must have been read. Call [Call.Reply] next.
func (c *Call) Forward(target *url.URL, header http.Header, body net.Buffers) {
	size := 0
	for _, piece := range body {
		size += len(piece)
	}
	header.Set("Content-Length", strconv.Itoa(size))
	// A route that was chosen for another path would rewrite this one wrongly.
	answer := &procv3.CommonResponse{HeaderMutation: changes(c.sent, header), ClearRouteCache: target.Path != c.Request.URL.Path}
	setHeader(answer.HeaderMutation, ":path", target.RequestURI())
	if c.buffered {
		answer.BodyMutation = replacement(bytes.Join(body, nil))
		c.stream.sendRequestBody(answer)
		return
	}
	c.stream.sendRequestHeaders(answer)
	for chunk := make([]byte, min(size, maxChunk)); size > 0; {
		n, _ := body.Read(chunk)
		size -= n
		sendChunks(c.stream.sendRequestBody, chunk[:n], size == 0 && c.requestTrailers == nil)
	}
	if c.requestTrailers != nil {
		c.stream.sendRequestTrailers(c.requestTrailers)
	}
}
