package server

import (
	"net/http"

	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/report/metrics"
)

func (s *Server) mountMetrics(mux *http.ServeMux, measures *metrics.Metrics) {
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		principal, err := s.API.Authorize(r, auth.Read)
		if err != nil {
			s.API.WriteError(w, r, err)
			return
		}
		// The replica's own series count everyone's traffic.
		measures.Handler(s.API.TopGroups(auth.With(r.Context(), principal)), principal.Group == "").ServeHTTP(w, r)
	})
}
