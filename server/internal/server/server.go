// Package server joins the parts of Weir into one running replica.
package server

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/edge/api"
)

// Server is a replica that is listening.
type Server struct {
	// URL is where it listens.
	URL string
	// EnvoyURL is where it listens for an Envoy with a certificate, if it does.
	EnvoyURL string
	// MintedToken is the operator's token, if this start minted it.
	MintedToken string
	// API calls its methods in this process.
	API *api.API
	// Failed receives if it stops serving by itself.
	Failed chan error

	config Config
	stores
	admission *admission.Service
	ports     []*port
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
	s := &Server{config: config, Failed: make(chan error, 2)}
	main, err := s.listenMain(ctx)
	if err != nil {
		return nil, err
	}
	if err = s.openStores(ctx); err == nil {
		main.Handler, err = s.wire(ctx)
	}
	if err != nil {
		for _, p := range s.ports {
			err = errors.Join(err, p.listener.Close())
		}
		return nil, errors.Join(err, s.close())
	}

	background, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, task := range s.tasks {
		running.Go(func() { task(background) })
	}
	s.stopTasks = func() { cancel(); running.Wait() }
	for _, p := range s.ports {
		go func() {
			if err := p.serve(); !errors.Is(err, http.ErrServerClosed) {
				s.Failed <- err
			}
		}()
	}
	return s, nil
}

// Stop drops readiness, answers the waiters, and lets calls in progress finish until ctx ends.
func (s *Server) Stop(ctx context.Context) error {
	s.stopping.Store(true)
	select {
	case <-time.After(s.config.DrainDelay):
	case <-ctx.Done():
	}
	s.admission.Drain()
	var draining errgroup.Group
	for _, p := range s.ports {
		draining.Go(func() error { return p.drain(ctx) })
	}
	err := draining.Wait()
	s.stopTasks()
	return errors.Join(err, s.close())
}

func (s *Server) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
