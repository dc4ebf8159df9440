package api

import (
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

const (
	// bytesPerPlace is how much of a body weighs as much as a call, since at worst it decodes to as
	// much memory as a call takes.
	bytesPerPlace = 1 << 10
	// refusalTime is how long a refused caller may take to send the rest of its body.
	refusalTime = time.Second
	// replyTime is how long a call with a large reply may take, up to the reply's last byte.
	replyTime = 2 * time.Minute
)

// gate bounds the calls in progress, and so the memory that they hold. A workspace may hold three
// times as many places as are free, so however hard some push, there is room for the next.
type gate struct {
	places int64
	taken  atomic.Int64
	// shares has an *atomic.Int64 for each workspace, and for each group that uses the proxy.
	shares sync.Map
}

// pass is one call's places. It is also the call's body, and takes more places as that is read, so
// a slow sender holds only what it has sent.
type pass struct {
	gate  *gate
	share *atomic.Int64
	held  int64

	io.ReadCloser
	read, most int64
	// refuse converts an error for the code that reads the body.
	refuse  func(error) error
	refusal error
}

func (g *gate) shareOf(holder string) *atomic.Int64 {
	share, ok := g.shares.Load(holder)
	if !ok {
		share, _ = g.shares.LoadOrStore(holder, new(atomic.Int64))
	}
	return share.(*atomic.Int64)
}

func (g *gate) enter(workspace string) (*pass, error) {
	p := &pass{gate: g, share: g.shareOf(workspace)}
	if !p.grow(1) {
		return nil, fault.ErrOverloaded
	}
	return p, nil
}

// grow raises the pass to some places, and reports whether there was room. No call takes over a
// quarter of the gate, so the largest can always be served.
func (p *pass) grow(places int64) bool {
	more := min(places, p.gate.places/4) - p.held
	if more <= 0 {
		return true
	}
	p.held += more
	if p.share.Add(more) > 3*(p.gate.places-p.gate.taken.Add(more)) {
		// The places go back at once, so that refused calls do not crowd out anyone.
		p.leave()
		return false
	}
	return true
}

func (p *pass) leave() {
	p.share.Add(-p.held)
	p.gate.taken.Add(-p.held)
	p.held = 0
}

func (p *pass) Read(into []byte) (int, error) {
	if p.refusal != nil {
		return 0, p.refusal
	}
	n, err := p.ReadCloser.Read(into[:min(int64(len(into)), p.most+1-p.read)])
	switch p.read += int64(n); {
	case p.read > p.most:
		p.refusal = p.refuse(tooLarge(p.most))
	case !p.grow(1 + p.read/bytesPerPlace):
		p.refusal = p.refuse(fault.ErrOverloaded)
	default:
		return n, err
	}
	return 0, p.refusal
}

// enter checks a call's token and finds it a place, before any of its body is read. The caller
// must read the body through the pass, and then leave.
func (a *API) enter(m *Method, w http.ResponseWriter, r *http.Request) (*auth.Principal, *pass, error) {
	principal, err := a.Authorize(r, m.Scopes)
	if err == nil {
		err = m.permit(principal)
	}
	var p *pass
	if err == nil && r.ContentLength > m.MaxBody+envelopeSize {
		err = tooLarge(m.MaxBody)
	} else if err == nil {
		p, err = a.gate.enter(principal.Workspace)
	}
	if err != nil {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(refusalTime))
		return nil, nil, err
	}
	// Other replies fit in the network's buffers, so a caller that does not read them holds nothing.
	if m.MaxBody > maxAdmissionBody && (m.Scopes != auth.Admit || r.ContentLength < 0 || r.ContentLength > 4*bytesPerPlace) {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(m.workTime + replyTime))
	}
	p.ReadCloser, p.most, p.refuse = r.Body, m.MaxBody, func(err error) error { return err }
	return principal, p, nil
}

// anonymous gates a handler that needs no token. All its callers have one share.
func (a *API) anonymous(pattern string, next http.Handler) (string, http.Handler) {
	return pattern, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p, err := a.gate.enter("")
		if err != nil {
			a.WriteError(w, r, err)
			return
		}
		defer p.leave()
		next.ServeHTTP(w, r)
	})
}
