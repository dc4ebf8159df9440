package redisconn

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

const (
	roleEvery = time.Second
	// redialPause spares a server that its address still names from a storm of connections.
	redialPause = 250 * time.Millisecond
)

type dialFunc = func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error)

// follower keeps a client with one address on the primary. A hosted Redis fails over by demoting its
// server and pointing the address at another, which open connections never notice. The clients of a
// cluster and of Sentinel find the new primary by themselves.
type follower struct {
	// sockets has every open connection, as a *socket.
	sockets sync.Map
	// refused receives when a write has been refused by a replica.
	refused chan struct{}
	// demoted is set while the address leads to a replica.
	demoted atomic.Bool
}

type socket struct {
	net.Conn
	owner *follower
}

func (s *socket) Close() error {
	s.owner.sockets.Delete(s)
	return s.Conn.Close()
}

// track returns a way to dial that lets the follower close the connections, which rueidis does not.
func (f *follower) track(dial dialFunc) dialFunc {
	if dial == nil {
		dial = dialTCP
	}
	return func(ctx context.Context, address string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
		conn, err := dial(ctx, address, dialer, config)
		if err != nil {
			return nil, err
		}
		s := &socket{conn, f}
		f.sockets.Store(s, nil)
		return s, nil
	}
}

func dialTCP(ctx context.Context, address string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
	if config != nil {
		return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", address)
	}
	return dialer.DialContext(ctx, "tcp", address)
}

// note looks for a replica's refusal in the error of a call.
func (f *follower) note(err error) {
	if reply, ok := rueidis.IsRedisErr(err); ok && (strings.HasPrefix(reply.Error(), "READONLY") || strings.HasPrefix(reply.Error(), "MASTERDOWN")) {
		select {
		case f.refused <- struct{}{}:
		default:
		}
	}
}

// follow closes every connection after a refused write, so that the next calls dial again. The cached
// connection makes no writes, so it is asked for its role. That is skipped if the server did not call
// itself a primary at the start, since a proxy that passes writes on may never do so.
func (f *follower) follow(ctx context.Context, cached rueidis.Client, askRole bool, log *slog.Logger) {
	ticker := time.NewTicker(roleEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.refused:
		case <-ticker.C:
			if !askRole && !f.demoted.Load() || role(ctx, cached) != "replica" {
				f.demoted.Store(false)
				continue
			}
		}
		if !f.demoted.Load() {
			log.Warn("The Redis server has become a replica; connecting to its address again")
		}
		for s := range f.sockets.Range {
			_ = s.(*socket).Close()
		}
		time.Sleep(redialPause)
		f.demoted.Store(role(ctx, cached) == "replica")
	}
}

// role is "master", "replica", or empty if the server does not say. Unlike ROLE and INFO, HELLO is
// open to every user.
func role(ctx context.Context, client rueidis.Client) string {
	ctx, cancel := context.WithTimeout(ctx, roleEvery)
	defer cancel()
	facts, _ := client.Do(ctx, client.B().Hello().Build()).AsMap()
	fact := facts["role"]
	text, _ := fact.ToString()
	return text
}
