package weirhttp

import (
	"errors"
	"io"
	"net/http"

	"github.com/weir-limits/weir/internal/exchange"
)

const (
	// unscreenedBody is the most of a body that is read before Weir is asked whether its key could pass at all.
	unscreenedBody = 128 << 10
	// firstRoom is the room first made for a body of unknown length. It doubles as it fills.
	firstRoom = 8 << 10
)

// A Pass is one request's share of a server's memory. [Options.Enter] hands them out.
type Pass interface {
	// Hold asks for room for the request with a body of this size in all. If it returns false, the
	// request is answered with a 503.
	Hold(bodyBytes int64) bool
	// Leave is called once, when the request has ended.
	Leave()
}

type freePass struct{}

func (freePass) Hold(int64) bool { return true }
func (freePass) Leave()          {}

var errEncoded = &exchange.Refusal{Status: http.StatusUnsupportedMediaType, Code: "unsupported_encoding", Message: "The request body must not be compressed."}

// readBody reads the whole body into room that the pass has granted. It calls screen, which may refuse
// the caller, before it makes room for a large one.
func readBody(r *http.Request, pass Pass, screen func() error) ([]byte, error) {
	switch {
	case exchange.IsEncoded(r.Header):
		return nil, errEncoded
	case r.ContentLength > exchange.MaxBody:
		return nil, exchange.ErrTooLarge
	}
	// A byte to spare lets the last read find the end.
	room := r.ContentLength + 1
	if r.ContentLength <= 0 {
		room = firstRoom
	}
	for body := []byte(nil); ; room *= 2 {
		if room >= exchange.MaxBody {
			room = exchange.MaxBody + 1
		}
		if room > unscreenedBody && len(body) <= unscreenedBody {
			if err := screen(); err != nil {
				return nil, err
			}
		}
		if !pass.Hold(room) {
			return nil, exchange.ErrOverloaded
		}
		var err error
		body, err = fill(append(make([]byte, 0, room), body...), r.Body)
		_, refused := errors.AsType[*exchange.Refusal](err)
		switch _, capped := errors.AsType[*http.MaxBytesError](err); {
		case capped || len(body) > exchange.MaxBody:
			return nil, exchange.ErrTooLarge
		case errors.Is(err, io.EOF):
			return body, nil
		case refused:
			return nil, err
		case err != nil:
			return nil, exchange.BadRequest("", "The request body could not be read.")
		}
	}
}

// fill reads until the buffer is full or the reader fails.
func fill(buffer []byte, from io.Reader) (_ []byte, err error) {
	for n := 0; err == nil && len(buffer) < cap(buffer); buffer = buffer[:len(buffer)+n] {
		n, err = from.Read(buffer[len(buffer):cap(buffer)])
	}
	return buffer, err
}
