package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
)

// maxError is the longest error of an upstream that is read. A longer one is replaced.
const maxError = 64 << 10

// A screener removes from an upstream's replies what customers must not see: the operator's key, account ids and
// limits.
type screener struct {
	// host names the upstream in the log, and apiKey is its key, if Weir has it.
	host, apiKey string
	// headers are those that pass.
	headers []string
	log     *slog.Logger
	// loggedAt is the second of the last entry in the log.
	loggedAt atomic.Int64
}

// screen changes a whole reply to the one for the customer, or fails if none of it may pass.
func (s *screener) screen(reply *http.Response) error {
	withheld, err := s.screenHead(reply)
	if err != nil || reply.StatusCode < http.StatusBadRequest {
		return err
	}
	body := s.errorBody(reply, withheld)
	reply.Body, reply.ContentLength, reply.Trailer = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
	reply.Header.Set("Content-Length", strconv.Itoa(len(body)))
	return nil
}

// screenHead is the part of screen that needs no body. It reports whether the reply is an error whose
// text must not pass.
func (s *screener) screenHead(reply *http.Response) (withheld bool, _ error) {
	status := reply.StatusCode
	switch {
	case status == http.StatusUnauthorized:
		// A 401 often quotes part of the key.
		return false, errors.New("it refused the upstream API key")
	case status < http.StatusOK || (status >= http.StatusMultipleChoices && status < http.StatusBadRequest):
		return false, fmt.Errorf("it answered with status %d", status)
	}
	keepOnly(reply.Header, s.headers)
	if status < http.StatusBadRequest {
		return false, nil
	}
	if withheld = exchange.IsAboutAccount(status) || exchange.IsEncoded(reply.Header); withheld {
		reply.Header.Set("Content-Type", "application/json")
	}
	reply.Header.Del("Content-Encoding")
	reply.Header.Del("Content-Length")
	return withheld, nil
}

// errorBody reads an error, and returns what the customer gets in its place.
func (s *screener) errorBody(reply *http.Response, withheld bool) []byte {
	body, whole := readError(reply)
	if len(s.apiKey) >= 8 {
		// A shorter key is a placeholder, such as "none", and may be a word of the message.
		body = bytes.ReplaceAll(body, []byte(s.apiKey), []byte(exchange.Hidden))
	}
	if whole && !withheld {
		return exchange.Redact(body)
	}
	if now := time.Now().Unix(); s.loggedAt.Swap(now) != now {
		s.log.Warn("An upstream's error was kept from the customer", "host", s.host, "status", reply.StatusCode, "error", fmt.Sprintf("%.500s", exchange.Redact(body)))
	}
	reply.Header.Set("Content-Type", "application/json")
	anthropic := strings.Contains(reply.Request.URL.Path, "/messages") || reply.Request.Header.Get("Anthropic-Version") != ""
	return exchange.ErrorInPlaceOf(reply.StatusCode, body, anthropic)
}

// fail answers in place of a reply that did not come, or that may not pass.
func (s *screener) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		s.log.Warn("An upstream failed", "host", s.host, "error", err)
	}
	weirhttp.Error(w, r, http.StatusBadGateway, "upstream_error", "The model's server did not give a usable answer.")
}

// readError reads and closes the body of an error, and reports whether it got all of it.
func readError(reply *http.Response) (body []byte, whole bool) {
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxError+1))
	return body, err == nil && len(body) <= maxError
}
