package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

func (s *Server) mountHealth(mux *http.ServeMux) {
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := s.ready(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	})
	mux.Handle(grpchealth.NewHandler(checker{s}, connect.WithReadMaxBytes(4096)))
}

// ready says whether the server can answer Admit, which it can without the database.
func (s *Server) ready(ctx context.Context) error {
	if s.stopping.Load() {
		return errors.New("shutting down")
	}
	if err := s.API.Catalog.Snapshot().Err(); err != nil {
		return errors.New(fault.From(err).Message)
	}
	if s.config.OnOutage == "allow" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.config.RedisTimeout)
	defer cancel()
	switch err := s.meter.Check(ctx, catalog.DefaultWorkspace); {
	case err == nil:
		return nil
	case !s.config.Shared():
		return errors.New("the journal of reservations cannot be written")
	case isRefusal(err):
		// Its first word is a code, such as OOM. The rest may name things that are not for strangers.
		code, _, _ := strings.Cut(err.Error(), " ")
		return errors.New("refused by Redis: " + code)
	}
	return errors.New("no answer from Redis")
}

func isRefusal(err error) bool {
	_, refused := rueidis.IsRedisErr(err)
	return refused
}

// checker is readiness as gRPC asks for it.
type checker struct{ server *Server }

func (c checker) Check(ctx context.Context, request *grpchealth.CheckRequest) (*grpchealth.CheckResponse, error) {
	if request.Service != "" && !slices.Contains(c.server.API.Services(), request.Service) {
		return nil, connect.NewError(connect.CodeNotFound, errors.New("no such service"))
	}
	if c.server.ready(ctx) != nil {
		return &grpchealth.CheckResponse{Status: grpchealth.StatusNotServing}, nil
	}
	return &grpchealth.CheckResponse{Status: grpchealth.StatusServing}, nil
}
