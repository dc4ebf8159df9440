package server

import (
	"context"
	"net/http"

	"github.com/weir-limits/weir/server/internal/base/cidr"
	"github.com/weir-limits/weir/server/internal/base/outbound"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/edge/api"
	"github.com/weir-limits/weir/server/internal/edge/console"
	"github.com/weir-limits/weir/server/internal/report/analytics"
	"github.com/weir-limits/weir/server/internal/report/metrics"
	"github.com/weir-limits/weir/server/internal/report/simulate"
	"github.com/weir-limits/weir/server/internal/report/tracing"
	"github.com/weir-limits/weir/server/internal/report/webhook"
)

// wire builds the domain on the stores, and returns the handler of the main port.
func (s *Server) wire(ctx context.Context) (http.Handler, error) {
	config := &s.config
	directory, err := catalog.Open(ctx, catalog.Config{DB: s.db, Feed: s.feed, Now: s.meter.Now, OperatorToken: config.AdminToken, Log: config.Log})
	if err != nil {
		return nil, err
	}
	book := ledger.New(s.db, config.DatabaseTimeout)
	if err := s.startClock(ctx, book); err != nil {
		return nil, err
	}
	measures := metrics.New(s.meter.Now)
	measures.WatchCatalog(directory)
	allow, err := cidr.Parse("--webhook-allow", config.WebhookAllow)
	if err != nil {
		return nil, err
	}
	webhooks := webhook.New(webhook.Config{DB: s.db, Catalog: directory, Ledger: book, Allow: allow, Attempted: measures.Attempted, Log: config.Log})
	book.Billed, book.Committed = webhooks.Billed, measures.Committed
	s.tasks, s.closers = append(s.tasks, webhooks.Run), append(s.closers, webhooks.Close)

	reports := analytics.New(analytics.Config{
		DB: s.db, Ledger: book, Catalog: directory, Retention: config.Retention, LedgerRetention: config.LedgerRetention, Log: config.Log,
	})
	verifier := identity.New(identity.Config{Catalog: directory, Client: outbound.NewClient(allow), Log: config.Log})
	s.tasks = append(s.tasks, reports.Run, verifier.Run)
	s.admission = admission.New(admission.Config{
		Catalog:       directory,
		Meter:         s.meter,
		Ledger:        book,
		SigningKey:    s.installation.SigningKey,
		Identity:      verifier,
		ProviderWait:  config.ProviderWait,
		MeterTimeout:  config.RedisTimeout,
		Observe:       reports.Observe,
		AllowOnOutage: config.OnOutage == "allow",
		Alert:         webhooks.Raise,
		Log:           config.Log,
	})
	s.tasks = append(s.tasks, directory.Run, s.admission.Run)
	measures.Watch(s.admission, webhooks)

	s.API = api.New(api.Config{
		Catalog:   directory,
		Admission: s.admission,
		MaxCalls:  config.MaxCalls,
		Webhooks:  webhooks,
		Metrics:   measures,
		Analytics: reports,
		Ledger:    book,
		Log:       config.Log,

		Simulations: simulate.New(s.admission, reports),
	})
	mux := http.NewServeMux()
	s.API.Mount(mux)
	s.mountHealth(mux)
	s.mountMetrics(mux, measures)
	pages, err := console.New(s.API, s.installation.SigningKey, verifier.Client)
	if err != nil {
		return nil, err
	}
	pages.Mount(mux)
	if err := s.mountProxy(mux, directory); err != nil {
		return nil, err
	}
	if err := s.mountEnvoy(ctx, mux, directory); err != nil {
		return nil, err
	}
	tracer, err := tracing.FromEnv(ctx, config.Log)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, tracer.Close)

	if err := s.upgrade(ctx, directory); err != nil {
		return nil, err
	}
	// A minted token is shown once, so nothing that can fail may come after this.
	s.MintedToken, err = directory.Bootstrap(ctx)
	return tracer.Wrap(mux), err
}
