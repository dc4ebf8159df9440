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
)

// maxError is the longest error of an upstream that is read. A longer one is replaced.
const maxError = 64 << 10

// A screener keeps what concerns the operator out of an upstream's replies.
type screener struct {
	upstream *upstream
	log      *slog.Logger
	// loggedAt is the second of the last entry in the log.
	loggedAt atomic.Int64
}

func (s *screener) screen(reply *http.Response) error {
	status := reply.StatusCode
	switch {
	case status == http.StatusUnauthorized:
		// A 401 often quotes part of the key.
		return errors.New("it refused the upstream API key")
	case status < http.StatusOK || (status >= http.StatusMultipleChoices && status < http.StatusBadRequest):
		return fmt.Errorf("it answered with status %d", status)
	}
	keepOnly(reply.Header, replyHeaders)
	if status < http.StatusBadRequest {
		return nil
	}
	body, whole := readError(reply)
	if key := s.upstream.apiKey; len(key) >= 8 {
		// A shorter key is a placeholder, such as "none", and may be a word of the message.
		body = bytes.ReplaceAll(body, []byte(key), []byte(exchange.Hidden))
	}
	if exchange.IsAboutAccount(status) || !whole || exchange.IsEncoded(reply.Header) {
		if now := time.Now().Unix(); s.loggedAt.Swap(now) != now {
			s.log.Warn("An upstream's error was kept from the customer", "host", s.upstream.base.Host, "status", status, "error", fmt.Sprintf("%.500s", exchange.Redact(body)))
		}
		anthropic := strings.Contains(reply.Request.URL.Path, "/messages") || reply.Request.Header.Get("Anthropic-Version") != ""
		body = exchange.ErrorInPlaceOf(status, body, anthropic)
		reply.Header.Set("Content-Type", "application/json")
		reply.Header.Del("Content-Encoding")
	} else {
		body = exchange.Redact(body)
	}
	reply.Body, reply.ContentLength, reply.Trailer = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
	reply.Header.Set("Content-Length", strconv.Itoa(len(body)))
	return nil
}

// readError reads and closes the body of an error, and reports whether it got all of it.
func readError(reply *http.Response) (body []byte, whole bool) {
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxError+1))
	return body, err == nil && len(body) <= maxError
}
