// Package demo runs a throwaway server with a sample tree and generated traffic. The traffic is
// real Admits and Settles. Its history comes from starting the server's clock in the past.
package demo

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/api"
	"github.com/weir-limits/weir/server/internal/server"
)

//go:embed sample.yaml
var sample []byte

// MaxHistory bounds the time that a demo takes to start.
const MaxHistory = 7 * 24 * time.Hour

// Config is how a demo runs.
type Config struct {
	// Port is on loopback. 0 takes a free one.
	Port uint16
	// History is how far back the generated traffic begins.
	History time.Duration
	// Live is how long traffic goes on being generated. The server outlasts it.
	Live time.Duration
	Log  *slog.Logger
}

// Demo says how to reach a demo that is running.
type Demo struct {
	URL, Token string
	// Keys has the sample keys' secrets by name.
	Keys map[string]string
}

// Run serves a demo until ctx ends, and then removes its data. It calls ready once the history is in.
func Run(ctx context.Context, config Config, ready func(Demo)) (err error) {
	if config.History < 0 || config.History > MaxHistory {
		return fmt.Errorf("--history must be from 0 to %.0fh", MaxHistory.Hours())
	}
	folder, err := os.MkdirTemp("", "weir-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()

	clock := &clock{}
	clock.behind.Store(int64(config.History))
	settings := server.Defaults()
	settings.Listen, settings.Data, settings.AdminToken = fmt.Sprint("127.0.0.1:", config.Port), folder, catalog.NewToken()
	settings.Clock, settings.Log = clock.now, config.Log
	s, err := server.Start(ctx, settings)
	if err != nil {
		return err
	}
	defer func() {
		stopping, cancel := context.WithTimeout(context.WithoutCancel(ctx), 20*time.Second)
		defer cancel()
		if ctx.Err() != nil {
			err = nil
		}
		err = errors.Join(err, s.Stop(stopping))
	}()

	operator, err := s.API.Catalog.Authenticate(settings.AdminToken)
	if err != nil {
		return err
	}
	keys, err := applySample(auth.With(ctx, operator), s.API)
	if err != nil {
		return err
	}
	traffic := newTraffic(s.API.AdmissionClient(operator), keys, clock)
	if err := tellStory(auth.With(ctx, operator), s.API, traffic, config.History); err != nil {
		return err
	}
	ready(Demo{s.URL, settings.AdminToken, keys})
	if err := traffic.flow(ctx, config.Live); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.Failed:
		return err
	}
}

func applySample(ctx context.Context, a *api.API) (keys map[string]string, err error) {
	file, err := policyfile.Parse(sample)
	if err != nil {
		return nil, err
	}
	applied, err := api.Call[*weirv1.ApplyConfigResponse](ctx, a, rpc.ConfigServiceApplyConfigProcedure, &weirv1.ApplyConfigRequest{Config: file.Config})
	keys = map[string]string{}
	for _, change := range applied.GetChanges() {
		if change.ApiKey != nil {
			keys[change.Name] = *change.ApiKey
		}
	}
	return keys, err
}

// clock runs at the machine's pace, some way behind it.
type clock struct{ behind atomic.Int64 }

func (c *clock) now() time.Time { return time.Now().Add(-time.Duration(c.behind.Load())) }

// skip moves the clock on, and reports false if it had already come to some time ago.
func (c *clock) skip(step, ago time.Duration) bool {
	behind := c.behind.Load()
	c.behind.Store(max(behind-int64(step), int64(ago)))
	return behind > int64(ago)
}
