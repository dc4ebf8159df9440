package server

import (
	"net/http"

	"github.com/weir-limits/weir/server/internal/auth"
	"github.com/weir-limits/weir/server/internal/metrics"
)

func (s *Server) mountMetrics(mux *http.ServeMux, measures *metrics.Metrics) {
	handler := measures.Handler()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		if _, err := s.API.Authorize(r, auth.Read); err != nil {
			s.API.WriteError(w, r, err)
			return
		}
		handler.ServeHTTP(w, r)
	})
}
