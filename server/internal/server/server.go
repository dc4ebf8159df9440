// Package server joins the parts of Weir into one running replica.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/api"
)

// Server is a replica that is listening.
type Server struct {
	// URL is where it listens.
	URL string
	// MintedToken is the operator's token, if this start minted it.
	MintedToken string
	// API calls its methods in this process.
	API *api.API
	// Failed receives if it stops serving by itself.
	Failed chan error

	config Config
	stores
	admission *admission.Service
	http      *http.Server
	stopping  atomic.Bool

	// tasks run in the background until the last call has been answered. closers run after them, last
	// first.
	tasks     []func(context.Context)
	stopTasks func()
	closers   []func() error
}

// Start opens the stores, migrates and listens. ctx bounds only the start.
func Start(ctx context.Context, config Config) (_ *Server, err error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	s := &Server{config: config, Failed: make(chan error, 1)}
	listener, err := s.listen(ctx)
	if err != nil {
		return nil, err
	}
	if err = s.openStores(ctx); err == nil {
		s.http.Handler, err = s.wire(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close(), s.close())
	}

	background, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, task := range s.tasks {
		running.Go(func() { task(background) })
	}
	s.stopTasks = func() { cancel(); running.Wait() }
	go func() {
		serve := s.http.Serve
		if config.TLSCert != "" {
			serve = func(l net.Listener) error { return s.http.ServeTLS(l, "", "") }
		}
		if err := serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.Failed <- err
		}
	}()
	return s, nil
}

func (s *Server) listen(ctx context.Context) (net.Listener, error) {
	s.http = &http.Server{
		Protocols:         new(http.Protocols),
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: 2000},
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       2 * time.Minute,
		ConnState:         noteState,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}
	s.http.Protocols.SetHTTP1(true)
	s.http.Protocols.SetHTTP2(true)
	s.http.Protocols.SetUnencryptedHTTP2(true)
	scheme := "http"
	if s.config.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(s.config.TLSCert, s.config.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		scheme, s.http.TLSConfig = "https", &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.config.Listen)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	s.URL = scheme + "://" + listener.Addr().String()
	// There are more connections than calls, so a call that is refused can be told so.
	return &boundedListener{TCPListener: listener.(*net.TCPListener), most: s.config.MaxCalls * 5 / 4, open: map[*connection]struct{}{}}, nil
}

// Stop drops readiness, answers the waiters, and lets calls in progress finish until ctx ends.
func (s *Server) Stop(ctx context.Context) error {
	s.stopping.Store(true)
	select {
	case <-time.After(s.config.DrainDelay):
	case <-ctx.Done():
	}
	s.admission.Drain()
	err := s.http.Shutdown(ctx)
	if err != nil {
		err = errors.Join(fmt.Errorf("calls were cut short: %w", err), s.http.Close())
	}
	s.stopTasks()
	return errors.Join(err, s.close())
}

func (s *Server) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
