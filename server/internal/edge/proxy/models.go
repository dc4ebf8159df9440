package proxy

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/weir-limits/weir/internal/exchange"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

const (
	// listLife is how long the upstream's list is kept, and listRetry how long a failure to get it is.
	listLife  = time.Minute
	listRetry = 5 * time.Second
	// listTimeout bounds the reading of all its pages.
	listTimeout  = 10 * time.Second
	maxListPages = 50
	maxListPage  = 8 << 20
)

// A modelList knows the slugs that the upstreams serve: those that a flag names, and those that the
// default upstream lists. Another upstream's list is of no use, since only its own slug reaches it.
type modelList struct {
	upstreams upstreams
	transport http.RoundTripper
	log       *slog.Logger

	mu      sync.Mutex
	listed  []string
	expires time.Time
}

func newModelList(all upstreams, transport http.RoundTripper, log *slog.Logger) *modelList {
	return &modelList{upstreams: all, transport: transport, log: log}
}

// get returns the slugs, in any order.
func (l *modelList) get(ctx context.Context) []string {
	slugs := slices.Collect(maps.Keys(l.upstreams))
	if main := l.upstreams[""]; main != nil {
		renamed := slices.Collect(maps.Values(main.names))
		slugs = slices.AppendSeq(slugs, maps.Keys(main.names))
		for _, name := range l.listedBy(ctx, main) {
			if !slices.Contains(renamed, name) {
				slugs = append(slugs, name)
			}
		}
	}
	return slices.DeleteFunc(slugs, func(slug string) bool {
		return strings.HasSuffix(slug, "*") || fault.RequiredText("model", slug) != nil
	})
}

// listedBy returns the upstream's own list, or the last one that it gave.
func (l *modelList) listedBy(ctx context.Context, u *upstream) []string {
	if u.deployment != "" {
		return []string{u.deployment}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Now().Before(l.expires) {
		return l.listed
	}
	// Others wait for this answer, so it does not end with its own customer.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), listTimeout)
	defer cancel()
	if listed, err := l.fetch(ctx, u); err != nil {
		l.log.Warn("An upstream did not list its models", "host", u.base.Host, "error", err)
		l.expires = time.Now().Add(listRetry)
	} else {
		l.listed, l.expires = listed, time.Now().Add(listLife)
	}
	return l.listed
}

// A modelPage is OpenAI's whole list, or a page of Anthropic's.
type modelPage struct {
	Data    []struct{ ID string }
	HasMore bool   `json:"has_more"`
	LastID  string `json:"last_id"`
}

func (l *modelList) fetch(ctx context.Context, u *upstream) (names []string, _ error) {
	after := ""
	for range maxListPages {
		page, err := l.fetchPage(ctx, u, after)
		if err != nil {
			return nil, err
		}
		for _, model := range page.Data {
			names = append(names, model.ID)
		}
		if !page.HasMore || page.LastID == after {
			break
		}
		after = page.LastID
	}
	return names, nil
}

func (l *modelList) fetchPage(ctx context.Context, u *upstream, after string) (page modelPage, _ error) {
	target := u.urlOf(exchange.ModelsPath)
	if query := target.Query(); after != "" {
		query.Set("after_id", after)
		target.RawQuery = query.Encode()
	}
	// Weir does not know which API the upstream speaks, and OpenAI's ignores Anthropic's headers.
	request := &http.Request{Method: http.MethodGet, URL: target, Header: http.Header{"Anthropic-Version": {"2023-06-01"}}}
	u.authorize(request.Header, true)
	reply, err := l.transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return page, err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return page, fmt.Errorf("it answered with status %d", reply.StatusCode)
	}
	err = json.NewDecoder(io.LimitReader(reply.Body, maxListPage)).Decode(&page)
	return page, err
}
