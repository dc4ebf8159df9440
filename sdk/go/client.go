// Package weir is the Go client of Weir, a rate, quota and budget enforcer for LLM traffic.
//
// Most programs make one [Client] and put [Client.Guard] around each model call. Package weirhttp
// does the same for a whole net/http handler.
package weir

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/internal/protocodec"
)

// Config configures a [Client]. The zero value reads WEIR_URL and WEIR_TOKEN, and fails closed.
type Config struct {
	// URL is the server's base URL. The default is WEIR_URL, else http://127.0.0.1:8080.
	URL string
	// Token is a workspace token. The default is WEIR_TOKEN.
	Token string
	// FailOpen allows requests during an outage, marked with [Admission.FailedOpen].
	FailOpen bool
	// Timeout bounds one attempt at a call, apart from its time in the server's queue. The default
	// is 5 s.
	Timeout time.Duration
	// RetryFor is how long a call is retried before it counts as an outage. The default is 3 s, and
	// a negative value turns retries off.
	RetryFor time.Duration
	// DisableBatching sends every Admit and Settle by itself.
	DisableBatching bool
	// MaxInFlight is how many batches of each kind may be on their way at once. The default is 3.
	MaxInFlight int
	// OnSettleError is told of each background or guard settle that is given up. It may be called
	// concurrently. The default logs with slog.
	OnSettleError func(reservation string, usage Usage, err error)
	// HTTPClient replaces the default client, which keeps HTTP/1.1 connections alive.
	HTTPClient connect.HTTPClient
	// Admission, if set, takes all admits, settles and renewals. No token is needed then.
	Admission weirv1connect.AdmissionServiceClient
}

// Client talks to one workspace of a Weir server. It is safe for concurrent use. Share one, because
// it merges concurrent calls into batches.
type Client struct {
	config    Config
	transport *http.Transport // Nil if the caller brought an HTTP client.
	rpc       weirv1connect.AdmissionServiceClient
	admits    batcher[*weirv1.AdmitRequest, *weirv1.AdmitResult]
	settles   batcher[*weirv1.SettleRequest, *weirv1.SettleResult]
	backlog   *backlog

	idPrefix string
	idCount  atomic.Uint64
}

// New checks the configuration and returns a client. It does not contact the server.
func New(config Config) (*Client, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	// Fourteen base32 digits hold 70 random bits, which keep the ids of different clients apart.
	c := &Client{config: config, rpc: config.Admission, backlog: newBacklog(), idPrefix: rand.Text()[:14]}
	if config.HTTPClient == nil {
		c.transport = &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DisableCompression:  true,
			MaxIdleConnsPerHost: 256,
			IdleConnTimeout:     50 * time.Second,
			ReadBufferSize:      16 << 10,
			WriteBufferSize:     16 << 10,
		}
		c.config.HTTPClient = &http.Client{Transport: c.transport}
	}
	if c.rpc == nil {
		c.rpc = Service(c, weirv1connect.NewAdmissionServiceClient)
	}
	c.admits.send, c.admits.unclaimed = c.sendAdmits, c.release
	c.settles.send = c.sendSettles
	c.admits.maxSenders, c.settles.maxSenders = config.MaxInFlight, config.MaxInFlight
	return c, nil
}

// complete fills in the defaults and checks the result.
func (c *Config) complete() error {
	c.URL = cmp.Or(c.URL, os.Getenv("WEIR_URL"), "http://127.0.0.1:8080")
	c.Token = strings.TrimSpace(cmp.Or(c.Token, os.Getenv("WEIR_TOKEN")))
	c.Timeout = cmp.Or(c.Timeout, 5*time.Second)
	c.RetryFor = cmp.Or(c.RetryFor, 3*time.Second)
	c.MaxInFlight = cmp.Or(c.MaxInFlight, 3)
	if c.OnSettleError == nil {
		c.OnSettleError = func(_ string, usage Usage, err error) {
			slog.Error("weir: gave up a settle", "input_tokens", usage.InputTokens, "output_tokens", usage.OutputTokens, "error", err)
		}
	}
	if c.Timeout < 0 || c.MaxInFlight < 0 {
		return errors.New("weir: Config.Timeout and Config.MaxInFlight must not be negative")
	}
	if c.Admission != nil {
		return nil
	}
	if u, err := url.Parse(c.URL); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("weir: Config.URL or WEIR_URL must be an http or https URL")
	}
	// net/http would refuse such a header on each call, which would pass for an outage.
	if c.Token == "" || strings.ContainsFunc(c.Token, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return errors.New("weir: Config.Token or WEIR_TOKEN must hold a workspace token")
	}
	return nil
}

// Service returns the generated client of any service, with the client's URL and token:
//
//	groups := weir.Service(client, weirv1connect.NewGroupServiceClient)
//
// Its calls are plain Connect calls, without retries.
func Service[S any](c *Client, newClient func(connect.HTTPClient, string, ...connect.ClientOption) S) S {
	signed := signedClient{next: c.config.HTTPClient, authorization: []string{"Bearer " + c.config.Token}}
	return newClient(signed, c.config.URL, connect.WithAcceptCompression("gzip", nil, nil), connect.WithCodec(protocodec.Codec{}))
}

// signedClient adds the workspace token to each request.
type signedClient struct {
	next          connect.HTTPClient
	authorization []string
}

func (s signedClient) Do(r *http.Request) (*http.Response, error) {
	r.Header["Authorization"] = s.authorization
	return s.next.Do(r)
}

// Close flushes the settles that are being retried in the background, for up to Config.RetryFor
// more or until ctx ends. It returns an error if it gave any up. Finish all guards first.
func (c *Client) Close(ctx context.Context) error {
	if c.transport != nil {
		defer c.transport.CloseIdleConnections()
	}
	// An admit whose caller has gone may still be on its way, and is released when it arrives.
	c.admits.drain(ctx, c.config.Timeout)
	if lost := c.backlog.flush(ctx); lost > 0 {
		return fmt.Errorf("weir: gave up %d settles on close", lost)
	}
	return nil
}
