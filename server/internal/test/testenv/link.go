package testenv

import (
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Link is a TCP proxy on loopback, between a client and a store.
type Link struct {
	// URL is the store's, through the link.
	URL string
	// Muted drops the store's replies, and Lost counts the drops. A connection that has lost bytes
	// passes no more.
	Muted atomic.Bool
	Lost  atomic.Int64
	// Delay holds each reply back, in nanoseconds.
	Delay atomic.Int64
	// Sent counts the packets that have gone to the store, and so the round trips of one caller.
	Sent atomic.Int64

	store atomic.Pointer[string]
	// down refuses new connections.
	down atomic.Bool
	open sync.Map
}

// NewLink starts a link to the store that a URL names. It ends with the test.
func NewLink(t testing.TB, storeURL string) *Link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	through, err := url.Parse(storeURL)
	must(t, err)
	l := &Link{}
	l.Switch(through.Host)
	through.Host = listener.Addr().String()
	l.URL = through.String()
	t.Cleanup(func() { _ = listener.Close(); l.Cut() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go l.join(near)
		}
	}()
	return l
}

// Switch sends new connections to another host and port, as a changed DNS record does. Open ones
// stay where they are.
func (l *Link) Switch(address string) { l.store.Store(&address) }

func (l *Link) join(near net.Conn) {
	defer func() { _ = near.Close() }()
	l.open.Store(near, nil)
	defer l.open.Delete(near)
	if l.down.Load() {
		return
	}
	far, err := net.Dial("tcp", *l.store.Load())
	if err != nil {
		return
	}
	go relay(far, near, func() bool { l.Sent.Add(1); return true })
	broken := false
	relay(near, far, func() bool {
		time.Sleep(time.Duration(l.Delay.Load()))
		if broken = broken || l.Muted.Load(); broken {
			l.Lost.Add(1)
		}
		return !broken
	})
}

func relay(to, from net.Conn, passes func() bool) {
	defer func() { _ = to.Close() }()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if n > 0 && passes() {
			_, _ = to.Write(buffer[:n])
		}
		if err != nil {
			return
		}
	}
}

// Cut closes every connection.
func (l *Link) Cut() {
	for near := range l.open.Range {
		_ = near.(net.Conn).Close()
	}
}

// Sever cuts the link until it is mended.
func (l *Link) Sever() {
	l.down.Store(true)
	l.Cut()
}

// Mend ends every fault, and the connections that they have spoilt.
func (l *Link) Mend() {
	l.down.Store(false)
	l.Delay.Store(0)
	if l.Muted.Swap(false) {
		l.Cut()
	}
}
