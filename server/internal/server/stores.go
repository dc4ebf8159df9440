package server

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/memory"
	redismeter "github.com/weir-limits/weir/server/internal/core/meter/redis"
	"github.com/weir-limits/weir/server/internal/core/transfer"
	"github.com/weir-limits/weir/server/internal/store"
	"github.com/weir-limits/weir/server/internal/store/redisconn"
)

// stores is all that differs between the two modes.
type stores struct {
	db           *store.DB
	installation catalog.Installation
	meter        meter.Meter
	// redis and feed are nil in embedded mode.
	redis *redisconn.Conn
	feed  *catalog.Feed
}

func (s *Server) openStores(ctx context.Context) (err error) {
	if s.config.Shared() {
		s.db, err = store.OpenPostgres(ctx, s.config.Postgres)
	} else {
		s.db, err = store.OpenSQLite(ctx, s.config.Data)
	}
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.db.Close)
	if s.installation, err = catalog.Install(ctx, s.db); err != nil {
		return err
	}
	if s.config.Shared() {
		return s.openRedis(ctx)
	}
	clock := s.config.Clock
	if clock == nil {
		clock = time.Now
	}
	embedded, err := memory.Open(filepath.Join(s.config.Data, memory.Folder), clock)
	if err == nil {
		s.meter, s.closers = embedded, append(s.closers, embedded.Close)
	}
	return err
}

func (s *Server) openRedis(ctx context.Context) (err error) {
	if s.redis, err = redisconn.Dial(ctx, s.config.Redis, s.config.RedisTracking, s.config.Log); err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { s.redis.Close(); return nil })
	prefix := "weir:" + s.installation.ID + ":"
	shared := redismeter.New(s.redis.Client, prefix, s.config.Clock)
	if s.config.MachineClock != nil {
		shared.Machine = s.config.MachineClock
	}
	// An Admit may wait for the feed and then for the meter, and by default both together stay under 1 s.
	s.meter, s.feed = shared, catalog.NewFeed(s.redis.Client, prefix, s.redis.Invalidated, s.config.RedisTimeout/4)
	s.tasks = append(s.tasks, shared.Listen)
	shared.Log = s.config.Log
	return transfer.HandOver(ctx, s.db, shared.Adopt)
}

// startClock makes sure that the meter's time is not earlier than the ledger's newest row. A quota then counts
// every row, even if the machine's clock has been set back. It must come before any call of the meter.
func (s *Server) startClock(ctx context.Context, book *ledger.Ledger) error {
	latest, err := book.Latest(ctx)
	if s.meter.NotBefore(meter.Instant(latest)); err != nil || !s.config.Shared() {
		return err
	}
	// The meter learns Redis's time from any call. This one works even when Redis is out of memory.
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	op := &meter.Op{Verb: meter.Forget}
	if err := cmp.Or(s.meter.Do(ctx, catalog.DefaultWorkspace, []*meter.Op{op}), op.Err); err != nil {
		return fmt.Errorf("running a script in Redis: %w", err)
	}
	return nil
}
