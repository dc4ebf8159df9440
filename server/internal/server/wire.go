package server

import (
	"context"
	"net/http"

	"github.com/weir-limits/weir/server/internal/admission"
	"github.com/weir-limits/weir/server/internal/api"
	"github.com/weir-limits/weir/server/internal/catalog"
	"github.com/weir-limits/weir/server/internal/ledger"
)

// wire builds the domain on the stores, and returns the handler of the one port.
func (s *Server) wire(ctx context.Context) (http.Handler, error) {
	config := &s.config
	directory, err := catalog.Open(ctx, catalog.Config{DB: s.db, Feed: s.feed, Now: s.meter.Now, OperatorToken: config.AdminToken, Log: config.Log})
	if err != nil {
		return nil, err
	}
	book := ledger.New(s.db, config.DatabaseTimeout)
	s.admission = admission.New(admission.Config{
		Catalog:       directory,
		Meter:         s.meter,
		Ledger:        book,
		SigningKey:    s.installation.SigningKey,
		MeterTimeout:  config.RedisTimeout,
		AllowOnOutage: config.OnOutage == "allow",
		Log:           config.Log,
	})
	s.tasks = append(s.tasks, directory.Run, s.admission.Run)

	s.API = api.New(api.Config{
		Catalog:   directory,
		Admission: s.admission,
		Ledger:    book,
		Log:       config.Log,
	})
	mux := http.NewServeMux()
	s.API.Mount(mux)
	s.mountHealth(mux)
	if err := s.mountProxy(mux, directory); err != nil {
		return nil, err
	}

	// A minted token is shown once, so nothing that can fail may come after this.
	s.MintedToken, err = directory.Bootstrap(ctx)
	return mux, err
}
