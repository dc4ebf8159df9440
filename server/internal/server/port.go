package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// A port is an HTTP server and its listener.
type port struct {
	*http.Server
	listener net.Listener
	url      string
}

// listenMain opens the port that serves the API.
func (s *Server) listenMain(ctx context.Context) (*port, error) {
	var secure *tls.Config
	if s.config.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(s.config.TLSCert, s.config.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	}
	p, err := s.listen(ctx, "--listen", s.config.Listen, secure)
	if err == nil {
		s.URL = p.url
	}
	return p, err
}

// listen opens the port that a flag names, with TLS unless secure is nil. It is served once the start has ended.
func (s *Server) listen(ctx context.Context, flag, address string, secure *tls.Config) (*port, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	p := &port{url: "http://" + listener.Addr().String(), Server: &http.Server{
		Protocols:         new(http.Protocols),
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: 2000},
		TLSConfig:         secure,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       2 * time.Minute,
		ConnState:         noteState,
		ConnContext:       withConnection,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}}
	p.Protocols.SetHTTP1(true)
	p.Protocols.SetHTTP2(true)
	p.Protocols.SetUnencryptedHTTP2(true)
	if secure != nil {
		p.url = "https://" + listener.Addr().String()
	}
	// There are more connections than calls, so a call that is refused can be told so.
	p.listener = &boundedListener{TCPListener: listener.(*net.TCPListener), most: s.config.MaxCalls * 5 / 4, open: map[*connection]struct{}{}}
	s.ports = append(s.ports, p)
	return p, nil
}

func (p *port) serve() error {
	p.Handler = countingCalls(p.Handler)
	if p.TLSConfig != nil {
		return p.ServeTLS(p.listener, "", "")
	}
	return p.Serve(p.listener)
}

// drain takes no more calls, and lets those in progress finish until ctx ends.
func (p *port) drain(ctx context.Context) error {
	if err := p.Shutdown(ctx); err != nil {
		return errors.Join(fmt.Errorf("calls were cut short: %w", err), p.Close())
	}
	return nil
}
