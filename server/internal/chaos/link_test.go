package chaos

import (
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// link is a TCP proxy on loopback, between a replica and a store.
type link struct {
	// url is the store's, through the link.
	url string
	// muted drops the store's replies, and lost counts the drops. A connection that has lost bytes
	// passes no more.
	muted atomic.Bool
	lost  atomic.Int64
	// down refuses new connections.
	down atomic.Bool
	// delay holds each reply back, in nanoseconds.
	delay atomic.Int64
	// sent counts the packets that have gone to the store, and so the round trips of one caller.
	sent atomic.Int64

	open sync.Map
}

func newLink(t testing.TB, storeURL string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	through, err := url.Parse(storeURL)
	must(t, err)
	store := through.Host
	through.Host = listener.Addr().String()
	l := &link{url: through.String()}
	t.Cleanup(func() { _ = listener.Close(); l.cut() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go l.join(near, store)
		}
	}()
	return l
}

func (l *link) join(near net.Conn, store string) {
	defer near.Close()
	l.open.Store(near, nil)
	defer l.open.Delete(near)
	if l.down.Load() {
		return
	}
	far, err := net.Dial("tcp", store)
	if err != nil {
		return
	}
	go relay(far, near, func() bool { l.sent.Add(1); return true })
	broken := false
	relay(near, far, func() bool {
		time.Sleep(time.Duration(l.delay.Load()))
		if broken = broken || l.muted.Load(); broken {
			l.lost.Add(1)
		}
		return !broken
	})
}

func relay(to, from net.Conn, passes func() bool) {
	defer to.Close()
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

// cut closes every connection.
func (l *link) cut() {
	for near := range l.open.Range {
		_ = near.(net.Conn).Close()
	}
}

// sever cuts the link until it is mended.
func (l *link) sever() {
	l.down.Store(true)
	l.cut()
}

// mend ends every fault, and the connections that they have spoilt.
func (l *link) mend() {
	l.down.Store(false)
	l.delay.Store(0)
	if l.muted.Swap(false) {
		l.cut()
	}
}
