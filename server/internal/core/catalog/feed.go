package catalog

import (
	"context"
	_ "embed"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/redis/rueidis"
)

//go:embed publish.lua
var publishSource string

var publishScript = rueidis.NewLuaScript(publishSource)

const (
	// feedLifetime is how long Redis keeps a change. A replica further behind reads SQL.
	feedLifetime = time.Minute
	maxChange    = 256 << 10
	maxCatchUp   = 100
)

// Feed serves changes from Redis: a key with the newest version, and one with each version's
// documents. Both are read through client-side caching, so Redis says when the version moves.
type Feed struct {
	client      rueidis.Client
	prefix      string
	invalidated <-chan struct{}
	timeout     time.Duration
}

// NewFeed returns the feed under a key prefix. invalidated must receive after each of the client's
// invalidations, and after it loses a connection. timeout bounds the calls that a request waits for.
func NewFeed(client rueidis.Client, prefix string, invalidated <-chan struct{}, timeout time.Duration) *Feed {
	return &Feed{client: client, prefix: prefix + "{catalog}:", invalidated: invalidated, timeout: timeout}
}

func (f *Feed) headKey() string { return f.prefix + "version" }

func (f *Feed) changeKey(version int64) string {
	return f.prefix + "change:" + strconv.FormatInt(version, 10)
}

// publish announces a committed write. A large change, or one with a workspace's secret, is
// announced without its documents.
func (f *Feed) publish(documents []document) error {
	change, err := json.Marshal(documents)
	if err != nil || len(change) > maxChange || slices.ContainsFunc(documents, func(d document) bool { return d.Kind == workspaceKind }) {
		change = nil
	}
	version := documents[0].Version
	args := []string{strconv.FormatInt(version, 10), string(change), strconv.Itoa(int(feedLifetime.Seconds()))}
	// Encoding a large change can take longer than Redis is given.
	ctx, cancel := context.WithTimeout(context.Background(), f.timeout)
	defer cancel()
	return publishScript.Exec(ctx, f.client, []string{f.headKey(), f.changeKey(version)}, args).Error()
}

func (f *Feed) head(ctx context.Context, cached bool) (int64, error) {
	var reply rueidis.RedisResult
	if get := f.client.B().Get().Key(f.headKey()); cached {
		reply = f.client.DoCache(ctx, get.Cache(), feedLifetime)
	} else {
		reply = f.client.Do(ctx, get.Build())
	}
	if rueidis.IsRedisNil(reply.Error()) {
		return 0, nil
	}
	return reply.AsInt64()
}

// change returns a version's documents, or nothing if Redis does not have them.
func (f *Feed) change(ctx context.Context, version int64) (documents []document) {
	if f.client.DoCache(ctx, f.client.B().Get().Key(f.changeKey(version)).Cache(), time.Second).DecodeJSON(&documents) != nil {
		return nil
	}
	return documents
}

// follow brings the snapshot up to the version that Redis has. A change is only ever applied on top
// of the version before it, so a slow read cannot bring back an old document.
func (c *Catalog) follow(ctx context.Context, cached bool) error {
	head, err := c.Feed.head(ctx, cached)
	for err == nil && c.Snapshot().Version < head {
		var documents []document
		if next := c.Snapshot().Version + 1; head-next < maxCatchUp {
			documents = c.Feed.change(ctx, next)
		}
		if len(documents) == 0 {
			return c.load(ctx, c.DB.Read)
		}
		c.advance(documents)
	}
	return err
}

// watch follows the feed at each invalidation. It also looks every second, which costs nothing
// while the version is cached, and has Redis track it again once it is not.
func (c *Catalog) watch(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		attempt, cancel := context.WithTimeout(ctx, time.Second)
		_ = c.follow(attempt, true)
		cancel()
		select {
		case <-ctx.Done():
			return
		case <-c.Feed.invalidated:
		case <-ticker.C:
		}
	}
}
