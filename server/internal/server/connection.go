package server

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"runtime"
	"sync/atomic"
)

// A connection is a client's. It saves system calls for Go's HTTP/2 server, which would make two to read
// each frame, and one to write whatever few frames are ready.
type connection struct {
	net.Conn
	in       *bufio.Reader
	listener *boundedListener
	serial   int64
	state    atomic.Int32
	// calls is how many are in progress.
	calls atomic.Int32
}

func (c *connection) Read(into []byte) (int, error) { return c.in.Read(into) }

// Write first lets the connection's other calls run. Their frames then queue up, and share the next write.
func (c *connection) Write(data []byte) (int, error) {
	if c.calls.Load() > 1 {
		runtime.Gosched()
	}
	return c.Conn.Write(data)
}

// CloseWrite lets HTTP/1 get a refusal through to a client that is still sending.
func (c *connection) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *connection) Close() error {
	c.listener.remove(c)
	return c.Conn.Close()
}

// connectionUnder returns the connection that a boundedListener accepted, with or without TLS over it.
func connectionUnder(conn net.Conn) (c *connection, found bool) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	c, found = conn.(*connection)
	return c, found
}

// noteState is the HTTP server's ConnState. A connection is active only once it has sent its headers.
func noteState(conn net.Conn, state http.ConnState) {
	if c, found := connectionUnder(conn); found {
		c.state.Store(int32(state))
	}
}

type connectionKey struct{}

// withConnection is the HTTP server's ConnContext.
func withConnection(ctx context.Context, conn net.Conn) context.Context {
	if c, found := connectionUnder(conn); found {
		return context.WithValue(ctx, connectionKey{}, c)
	}
	return ctx
}

// countingCalls keeps each connection's count of calls.
func countingCalls(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c, found := r.Context().Value(connectionKey{}).(*connection); found {
			c.calls.Add(1)
			defer c.calls.Add(-1)
		}
		next.ServeHTTP(w, r)
	})
}
