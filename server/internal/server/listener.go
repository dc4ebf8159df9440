package server

import (
	"bufio"
	"net"
	"net/http"
	"sync"
)

// boundedListener keeps at most some connections open. When it is full a newcomer takes the place
// of a connection without a call in progress, so that idle and slow clients cannot keep others out.
type boundedListener struct {
	*net.TCPListener
	most int

	mu   sync.Mutex
	open map[*connection]struct{}
	// accepted numbers the connections.
	accepted int64
}

func (l *boundedListener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.AcceptTCP()
		if err != nil {
			return nil, err
		}
		c := &connection{Conn: accepted, in: bufio.NewReader(accepted), listener: l}
		loser := l.add(c)
		if loser != nil {
			_ = loser.Close()
		}
		if loser != c {
			return c, nil
		}
	}
}

// add registers a connection. If there are now too many, it returns the one to close: the oldest among a sample of
// the idle ones, or else the new one.
func (l *boundedListener) add(c *connection) (loser *connection) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.accepted++
	c.serial, l.open[c] = l.accepted, struct{}{}
	if len(l.open) <= l.most {
		return nil
	}
	loser, sample := c, 32
	for other := range l.open {
		if http.ConnState(other.state.Load()) == http.StateActive {
			continue
		}
		if other.serial < loser.serial {
			loser = other
		}
		if sample--; sample == 0 {
			break
		}
	}
	return loser
}

func (l *boundedListener) remove(c *connection) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, c)
}
