package exchange

import (
	"cmp"
	"time"

	"github.com/weir-limits/weir/internal/bounds"
	weir "github.com/weir-limits/weir/sdk/go"
)

// These stand in for reasoning that no usage reported. docs/metering.md states the rule.
const (
	hiddenTokensPerSecond = 250
	shortestPause         = time.Second
	leastHiddenTokens     = 1024
)

// addHidden adds to a usage an estimate of the output that Weir has not seen: the reasoning during the pauses of
// the answer up to some time, and what was still on its way when the customer left.
func (x *Exchange) addHidden(usage *weir.Usage, p *progress, until time.Time) {
	c, quiet := x.request, p.quietUntil(until)
	if c.signs.audioOutput {
		// Audio is not counted as it passes.
		quiet = until.Sub(x.sentAt)
	}
	hidden := quiet.Milliseconds() * hiddenTokensPerSecond / 1000
	if c.signs.reasons || p.reasoned {
		hidden = max(hidden, leastHiddenTokens)
	}
	hidden = clampTokens(hidden)*c.output.answers - p.thoughts.total()
	var tail int64
	if x.outputAtLeaving >= 0 && x.timeToReadOn() == drainTime {
		// As much may be on its way as arrived since the customer left.
		tail = p.count() - x.outputAtLeaving
	}
	most := cmp.Or(x.granted, bounds.UnknownModelOutput*c.output.answers)
	room := max(clampTokens(max(most, x.reserved))-usage.OutputTokens, 0)
	hidden = min(max(hidden, 0), room)
	tail = min(tail, room-hidden)
	usage.OutputTokens += hidden + tail
	if c.signs.audioOutput {
		usage.AudioOutputTokens += hidden + tail
	} else {
		usage.ReasoningTokens += hidden
	}
}
