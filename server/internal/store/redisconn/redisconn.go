// Package redisconn connects to Redis: one server, a cluster, or a primary behind Sentinel.
package redisconn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

const (
	leastVersion  = 7
	poolSize      = 32
	topologyEvery = 5 * time.Second
)

// Conn is a client, and news of its cache.
type Conn struct {
	rueidis.Client
	// Invalidated receives after Redis invalidates a cached key, and after a connection is lost.
	Invalidated <-chan struct{}
	primary     *follower
}

// Dial connects to the servers in a URL. Without tracking, nothing is cached on the client.
func Dial(ctx context.Context, address string, tracking bool, log *slog.Logger) (*Conn, error) {
	option, err := parseURL(address)
	if err != nil {
		return nil, err
	}
	client, invalidated := newPunctual(), make(chan struct{}, 1)
	option.OnInvalidations = func(keys []rueidis.RedisMessage) {
		if keys == nil {
			client.doubt()
		}
		select {
		case invalidated <- struct{}{}:
		default:
		}
	}
	option.DialCtxFn = client.primary.track(option.DialCtxFn)
	option.DisableCache = !tracking
	option.CacheSizeEachConn = 8 << 20
	// One connection serves the cache and the subscription, and its reader must always run, to hear
	// invalidations.
	option.PipelineMultiplex, option.AlwaysPipelining = -1, true
	option.ReadBufferEachConn, option.WriteBufferEachConn, option.RingScaleEachConn = 64<<10, 64<<10, 8
	// Callers know what is safe to repeat, and have deadlines to keep.
	option.DisableRetry = true
	if option.ConnWriteTimeout == 0 {
		option.ConnWriteTimeout = 5 * time.Second
	}
	// A primary that hangs gives no error that would make the client look for its successor, and a
	// Sentinel's announcement can be missed.
	option.ClusterOption.ShardsRefreshInterval, option.Sentinel.TopologyRefreshInterval = topologyEvery, topologyEvery
	option.Sentinel.Dialer = net.Dialer{Timeout: cmp.Or(option.Dialer.Timeout, rueidis.DefaultDialTimeout), KeepAlive: rueidis.DefaultTCPKeepAlive}

	client.Client, err = rueidis.NewClient(option)
	if errors.Is(err, rueidis.ErrNoCache) {
		return nil, errors.New("this Redis has no client tracking; pass --redis-tracking=false")
	}
	if err != nil {
		return nil, fmt.Errorf("connecting to Redis: %w", err)
	}
	// Other calls are merged before they come here, so each takes a connection from a pool and does its
	// own I/O, which spares it two hand-offs between goroutines. The pool needs a client of its own:
	// rueidis panics if a cached read follows a moving slot onto a pooled connection.
	option.DisableAutoPipelining, option.DisableCache, option.OnInvalidations = true, true, nil
	option.BlockingPoolSize, option.BlockingPoolCleanup = poolSize, time.Minute
	if client.pooled, err = rueidis.NewClient(option); err != nil {
		client.Client.Close()
		return nil, fmt.Errorf("connecting to Redis: %w", err)
	}
	if err := inspect(ctx, client, log); err != nil {
		client.Close()
		return nil, err
	}
	if client.Mode() == rueidis.ClientModeStandalone {
		askRole := role(ctx, client.Client) == "master"
		ctx, client.stop = context.WithCancel(context.WithoutCancel(ctx))
		go client.primary.follow(ctx, client.Client, askRole, log)
	}
	return &Conn{client, invalidated, &client.primary}, nil
}

// inspect refuses an old Redis, and warns of one that may evict counters or that keeps INFO to itself.
func inspect(ctx context.Context, client rueidis.Client, log *slog.Logger) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for address, node := range client.Nodes() {
		text, err := node.Do(ctx, node.B().Info().Build()).ToString()
		if _, refused := rueidis.IsRedisErr(err); refused {
			log.Warn("Redis refuses INFO, so Weir cannot see a failover, and quotas may lose usage in one; allow INFO for this user", "address", address)
		}
		info := map[string]string{}
		for line := range strings.Lines(text) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
			info[name] = value
		}
		major, _, _ := strings.Cut(info["redis_version"], ".")
		if version, err := strconv.Atoi(major); err == nil && version < leastVersion {
			return fmt.Errorf("the Redis at %s is version %s, and Weir needs %d or later", address, info["redis_version"], leastVersion)
		}
		if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" {
			log.Warn("Redis may evict counters and reservations; set maxmemory-policy to noeviction", "address", address, "policy", policy)
		}
	}
	return nil
}

// Ping reports whether Redis answers, and is a primary.
func (c *Conn) Ping(ctx context.Context) error {
	if c.primary.demoted.Load() {
		return errors.New("the address of Redis leads to a replica")
	}
	return c.Do(ctx, c.B().Ping().Build()).Error()
}
