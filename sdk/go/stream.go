package weir

import (
	"errors"
	"math"

	"connectrpc.com/connect"

	"github.com/weir-limits/weir/internal/bounds"
)

// progress is how far a guard's output has come.
type progress struct {
	// streamed is the caller's highest count, and covered the output up to which Weir need not be asked.
	streamed, covered int64
	// stopped says that the caller has been told to stop.
	stopped bool
}

// OutputCap returns the cap to give the model for each choice: the one granted if a budget or quota has
// limited it, or else the request's own. It is 0 if the call needs none.
func (g *Guard) OutputCap() int64 { return g.outputCap }

// Streamed says how many output tokens the call has produced in all. Call it before passing each part
// of a stream on. It returns at once while the reservation covers the count, and otherwise raises the
// reservation to a quarter more than the count, or at least 256 tokens more.
//
// After an error the caller must stop the model call, and [Guard.Done] charges at least the count. The
// error is a [*DeniedError] once a hard budget or quota has no more room. With Config.FailOpen the
// stream goes on if Weir is out of reach or no longer holds the reservation.
func (g *Guard) Streamed(outputTokens int64) error {
	if outputTokens < 0 || outputTokens > math.MaxInt32 {
		return invalid("output_tokens", "must be from 0 to 2147483647")
	}
	// Near a limit Weir grants a part of what is left, which may not be enough.
	for g.outruns(outputTokens) {
		asked := bounds.OutputAhead(outputTokens)
		response, err := g.client.RenewWith(g.ctx, g.Reservation, RenewOptions{Lease: g.lease, MaxOutputTokens: asked, FitOutput: true})
		if g.client.config.FailOpen && (isOutage(err) || isClosed(err)) {
			err = nil
		}
		if g.advance(asked, response.GetMaxOutputTokens(), err); err != nil {
			return err
		}
	}
	return nil
}

// outruns notes a count, and reports whether the reservation must grow for it.
func (g *Guard) outruns(outputTokens int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.streamed = max(g.streamed, outputTokens)
	return outputTokens > g.covered && g.Reservation != "" && !g.done
}

// advance records the outcome of asking for more output. If the client failed open, the amount counts as granted,
// so that the next token does not ask again.
func (g *Guard) advance(asked, granted int64, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case err != nil:
		g.stopped = true
	case granted > 0:
		g.covered = max(g.covered, granted)
	default:
		g.covered = max(g.covered, asked)
	}
}

func isClosed(err error) bool {
	rejected, ok := errors.AsType[*RejectedError](err)
	return ok && rejected.RPCCode == connect.CodeFailedPrecondition
}
