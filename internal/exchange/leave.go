package exchange

import (
	"time"
)

// These are how long a reply is read on after its customer has left.
const (
	// drainTime takes in what the upstream has already sent.
	drainTime = 100 * time.Millisecond
	// usageTime waits for the usage of an answer that has ended, or of which a part has.
	usageTime = 10 * time.Second
	// unseenTime lets an answer finish whose input cannot be estimated, and would otherwise be free.
	unseenTime = 10 * time.Minute
)

// readOn runs once the customer has left, and cancels the upstream when more is not worth waiting for.
func (x *Exchange) readOn() {
	defer x.cancel()
	left := time.Now()
	for {
		wait := time.Duration(x.readOnFor.Load()) - time.Since(left)
		if wait <= 0 {
			return
		}
		select {
		case <-time.After(wait):
		case <-x.upstream.Done():
			return
		}
	}
}

// timeToReadOn returns how long to read on if the customer leaves at this point of the reply.
func (x *Exchange) timeToReadOn() time.Duration {
	s := x.stream
	switch {
	case x.inputUnknown():
		return unseenTime
	case x.whole != nil || (s != nil && s.finished):
		return usageTime
	}
	return drainTime
}

// inputUnknown reports whether a stream has output for an input that is not reported and cannot be estimated.
func (x *Exchange) inputUnknown() bool {
	s := x.stream
	return s != nil && s.pieces > 0 && s.stated.InputTokens == 0 && (x.request.signs.unseenInput || len(s.begun) > 0)
}
