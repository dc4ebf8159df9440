package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/netip"

	"github.com/weir-limits/weir/server/internal/base/outbound"
)

const (
	sendTimeout = outbound.Timeout
	// maxReply is how much of a reply is read, only so that its connection can be used again.
	maxReply = 16 << 10
)

// sender posts to receivers. It calls the transport and not a client, so it follows no redirect.
type sender struct{ transport *http.Transport }

func newSender(allow []netip.Prefix) *sender {
	transport := outbound.NewTransport(allow)
	transport.MaxIdleConnsPerHost = 2 * roundSize
	return &sender{transport}
}

func (s *sender) close() { s.transport.CloseIdleConnections() }

func sign(secret string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return "v1=" + hex.EncodeToString(mac.Sum(nil))
}

// post sends a body. It returns the part of the URL that is safe to show, and a sentence if it failed.
func (s *sender) post(ctx context.Context, url, secret, id string, body []byte) (receiver, problem string) {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return "", "The URL is not valid."
	}
	receiver, signature := request.URL.Scheme+"://"+request.URL.Host, sign(secret, body)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "Weir")
	request.Header.Set("X-Weir-Delivery", id)
	request.Header.Set("X-Weir-Signature", signature)
	request.Header.Set("X-Baseten-Signature", signature)
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		return receiver, outbound.Explain("receiver", err)
	}
	_, _ = io.CopyN(io.Discard, response.Body, maxReply)
	_ = response.Body.Close()
	switch response.StatusCode / 100 {
	case 2:
		return receiver, ""
	case 3:
		return receiver, fmt.Sprintf("The receiver answered %d, and redirects are not followed.", response.StatusCode)
	}
	return receiver, fmt.Sprintf("The receiver answered %d.", response.StatusCode)
}
