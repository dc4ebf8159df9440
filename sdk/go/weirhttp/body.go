package weirhttp

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/weir-limits/weir/internal/exchange"
	weir "github.com/weir-limits/weir/sdk/go"
)

const (
	maxBody = 32 << 20
	// uncheckedBody is how much of a body is read before its key is known to be good.
	uncheckedBody = 256 << 10
)

var errTooLarge = &exchange.Refusal{Status: http.StatusRequestEntityTooLarge, Code: "request_too_large", Message: "The request body must be at most 32 MiB."}

// readBody reads the whole body, but little of it for a stranger.
func (m *middleware) readBody(r *http.Request, key string) ([]byte, error) {
	if exchange.IsEncoded(r.Header) {
		return nil, &exchange.Refusal{Status: http.StatusUnsupportedMediaType, Code: "unsupported_encoding", Message: "The request body must not be compressed."}
	}
	if r.ContentLength > maxBody {
		return nil, errTooLarge
	}
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), uncheckedBody)+bytes.MinRead))
	_, err := body.ReadFrom(io.LimitReader(r.Body, uncheckedBody))
	if err == nil && body.Len() == uncheckedBody {
		// What an outage means is left to Admit, which may fail open.
		_, keyErr := m.client.AllowedModels(r.Context(), key)
		if _, outage := errors.AsType[*weir.OutageError](keyErr); keyErr != nil && !outage {
			return nil, keyErr
		}
		_, err = body.ReadFrom(io.LimitReader(r.Body, maxBody+1-uncheckedBody))
	}
	if _, capped := errors.AsType[*http.MaxBytesError](err); capped || body.Len() > maxBody {
		return nil, errTooLarge
	}
	if err != nil {
		return nil, exchange.BadRequest("", "The request body could not be read.")
	}
	return body.Bytes(), nil
}
