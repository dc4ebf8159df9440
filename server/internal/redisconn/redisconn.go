// Package redisconn connects to Redis: one server, a cluster, or a primary behind Sentinel.
package redisconn

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

const leastVersion = 7

// Conn is a client, and news of its cache.
type Conn struct {
	rueidis.Client
	// Invalidated receives after Redis invalidates a cached key, and after a connection is lost.
	Invalidated <-chan struct{}
}

// Dial connects to the servers in a URL. Without tracking, nothing is cached on the client.
func Dial(ctx context.Context, address string, tracking bool, log *slog.Logger) (*Conn, error) {
	option, err := rueidis.ParseURL(address)
	if err != nil {
		// The parser's own message can quote the password.
		return nil, errors.New("--redis is not a valid Redis URL, such as redis://host:6379")
	}
	invalidated := make(chan struct{}, 1)
	option.OnInvalidations = func([]rueidis.RedisMessage) {
		select {
		case invalidated <- struct{}{}:
		default:
		}
	}
	option.DisableCache = option.DisableCache || !tracking
	option.CacheSizeEachConn = 8 << 20
	// One connection keeps calls in order, and its reader must always run, to hear invalidations.
	option.PipelineMultiplex, option.AlwaysPipelining = -1, true
	// Callers know what is safe to repeat, and have deadlines to keep.
	option.DisableRetry = true
	if option.ConnWriteTimeout == 0 {
		option.ConnWriteTimeout = 5 * time.Second
	}

	client, err := rueidis.NewClient(option)
	if errors.Is(err, rueidis.ErrNoCache) {
		return nil, errors.New("this Redis has no client tracking; pass --redis-tracking=false")
	}
	if err != nil {
		return nil, fmt.Errorf("connecting to Redis: %w", err)
	}
	if err := inspect(ctx, client, log); err != nil {
		client.Close()
		return nil, err
	}
	return &Conn{client, invalidated}, nil
}

// inspect refuses an old Redis, and warns of one that may evict counters. A server that keeps INFO
// to itself passes.
func inspect(ctx context.Context, client rueidis.Client, log *slog.Logger) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for address, node := range client.Nodes() {
		text, _ := node.Do(ctx, node.B().Info().Build()).ToString()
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

// Ping reports whether Redis answers.
func (c *Conn) Ping(ctx context.Context) error {
	return c.Do(ctx, c.B().Ping().Build()).Error()
}
