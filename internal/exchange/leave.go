package exchange

import (
	"cmp"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/internal/bounds"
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

// These stand in for reasoning that no usage reported. docs/metering.md states the rule.
const (
	hiddenTokensPerSecond = 250
	shortestPause         = time.Second
	leastHiddenTokens     = 1024
)

// readOn runs once the customer has left, and cancels the upstream when more is not worth waiting for.
func (x *Exchange) readOn() {
	defer x.cancel()
	left := time.Now()
	for {
		wait := time.Duration(x.patience.Load()) - time.Since(left)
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

// patienceNow returns how long to read on if the customer leaves at this point of the reply.
func (x *Exchange) patienceNow() time.Duration {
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
	return s != nil && s.pieces > 0 && s.stated.InputTokens == 0 && (x.request.marks.unseenInput || len(s.begun) > 0)
}

// addHidden adds to a usage the output that the model may have written unseen, up to some time.
func (x *Exchange) addHidden(usage *weir.Usage, p *progress, until time.Time) {
	c, quiet := x.request, p.quietUntil(until)
	if c.marks.audioOutput {
		// Audio is not counted as it passes.
		quiet = until.Sub(x.sentAt)
	}
	hidden := quiet.Milliseconds() * hiddenTokensPerSecond / 1000
	if c.marks.reasons || p.reasoned {
		hidden = max(hidden, leastHiddenTokens)
	}
	hidden = bounded(hidden)*c.output.answers - p.thoughts.total()
	var tail int64
	if x.outputAtLeaving >= 0 && x.patienceNow() == drainTime {
		// As much may be on its way as arrived since the customer left.
		tail = p.count() - x.outputAtLeaving
	}
	most := cmp.Or(x.granted, bounds.UnknownModelOutput*c.output.answers)
	room := max(bounded(max(most, x.reserved))-usage.OutputTokens, 0)
	hidden = min(max(hidden, 0), room)
	tail = min(tail, room-hidden)
	usage.OutputTokens += hidden + tail
	if c.marks.audioOutput {
		usage.AudioOutputTokens += hidden + tail
	} else {
		usage.ReasoningTokens += hidden
	}
}
