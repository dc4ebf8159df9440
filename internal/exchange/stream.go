package exchange

import (
	"bytes"
	"slices"
	"time"

	weir "github.com/weir-limits/weir/sdk/go"
)

// maxEvent bounds an event that is held for reading. A longer one is passed on unread.
const maxEvent = 32 << 20

// An eventStream reads server-sent events as they pass. It holds bytes back only until their event
// is whole, which is the first moment at which a client could use them.
type eventStream struct {
	hideUsage bool
	// If holdsFinish is set, an event that finishes a part of the answer waits in held until the usage, or another
	// kind of event, comes. finishes says that the event being read is such a one.
	holdsFinish, finishes bool
	held                  []byte

	// pending is the event so far, and line is where its last line starts.
	pending []byte
	line    int
	out     []byte

	progress
	report *report
	// stated is the usage that has been reported so far.
	stated weir.Usage
	// tier is the service_tier of the last event, as JSON.
	tier   []byte
	events int64
	// exact says that the usage reported covers all output so far.
	exact         bool
	ended, failed bool

	now func() time.Time
	// check is called for each event with output. If it returns an event, that is sent instead and the stream is
	// stopped.
	check          func() []byte
	stoppedAtLimit bool
}

// feed takes the next bytes, and returns those to send on. They are valid until the next call.
func (s *eventStream) feed(p []byte) []byte {
	s.out = s.out[:0]
	for part := range bytes.Lines(p) {
		if s.stoppedAtLimit {
			break
		}
		s.pending = append(s.pending, part...)
		line := s.pending[s.line:]
		switch {
		case len(s.pending) > maxEvent:
			s.emit(s.pending)
		case line[len(line)-1] != '\n':
		case len(trimLineEnd(line)) == 0 || (s.line == 0 && line[0] == ':'):
			// A comment that stands alone is a keep-alive, and goes out at once.
			s.emit(s.read(s.pending))
		default:
			s.line = len(s.pending)
		}
	}
	return s.out
}

// close returns an event that lacks its blank line.
func (s *eventStream) close() []byte {
	s.out, s.holdsFinish = s.out[:0], false
	s.emit(s.read(s.pending))
	return s.out
}

func (s *eventStream) emit(event []byte) {
	if s.holdsFinish && s.finishes && !s.exact && !s.ended && len(s.held) < maxEvent {
		s.held = append(s.held, event...)
	} else {
		s.out, s.held = append(append(s.out, s.held...), event...), s.held[:0]
	}
	s.pending, s.line, s.finishes = s.pending[:0], 0, false
}

func trimLineEnd(line []byte) []byte { return bytes.TrimRight(line, "\r\n") }

// read takes note of one event, and returns it as the customer should see it.
func (s *eventStream) read(event []byte) []byte {
	data := eventData(event)
	if string(data) == "[DONE]" {
		s.ended = true
		return event
	}
	fields, err := parseObject(data)
	if err != nil {
		return event
	}
	if s.note(fields) {
		if last := s.check(); last != nil {
			s.stoppedAtLimit, s.ended, s.failed = true, true, true
			return last
		}
	}
	if redacted := redactError(fields); redacted != nil {
		return withData(event, redacted)
	}
	usage := fields.index("usage")
	if !s.hideUsage || usage < 0 {
		return event
	}
	choices := bytes.Trim(fields.get("choices"), "[] \t\r\n")
	if len(choices) == 0 && fields.get("usage") != nil && fields.get("error") == nil {
		return nil
	}
	// Data that spans several lines is not found here, and keeps its usage field.
	return bytes.Replace(event, data, slices.Delete(fields, usage, usage+1).encode(), 1)
}

// eventData joins the data lines of an event.
func eventData(event []byte) []byte {
	var lines [][]byte
	for line := range bytes.Lines(event) {
		if data, ok := bytes.CutPrefix(line, []byte("data:")); ok {
			lines = append(lines, bytes.TrimSpace(data))
		}
	}
	if len(lines) == 1 {
		return lines[0]
	}
	return bytes.Join(lines, []byte("\n"))
}

// note records an event's output, usage and outcome, and reports whether it held output.
func (s *eventStream) note(event object) bool {
	kind := event.text("type")
	s.events++
	finishedBefore := s.finished
	s.finished = false
	wrote := s.progress.note(kind, event, s.now())
	s.finishes, s.finished = s.finished, s.finished || finishedBefore
	s.exact = s.exact && !wrote
	// Every chunk may repeat the tier, which alone is not worth reading twice.
	tier := event.get("service_tier")
	counted := s.report.observe(event, !bytes.Equal(tier, s.tier))
	s.tier = append(s.tier[:0], tier...)
	if counted {
		s.stated, _ = s.report.reader.Usage()
	}
	// Counts in any other place may cover only one of several choices, or the output so far.
	if counted && (event.get("usage") != nil || event.get("x_groq") != nil) {
		s.exact = true
	}
	switch kind {
	case "message_stop":
		s.ended = true
	case "response.completed", "response.incomplete", "response.failed":
		s.exact = counted
		s.ended = true
	}
	s.failed = s.failed || kind == "error" || kind == "response.failed" || event.get("error") != nil
	return wrote
}

// final reports whether the usage of the whole reply has been reported. A running total is not that.
func (s *eventStream) final() bool { return s.exact && (s.ended || s.finished) }

// used returns the reported usage, and fills what was not reported from the estimate and the output
// that passed. It returns false for a stream that failed or broke off before any output.
func (s *eventStream) used(estimate weir.Usage) (weir.Usage, bool) {
	usage, _ := s.report.reader.Usage()
	// Some upstreams write zeros for what they do not count, and no real prompt is empty.
	if usage.InputTokens == 0 {
		usage.InputTokens = estimate.InputTokens
	}
	if !s.exact || usage.OutputTokens == 0 {
		usage.OutputTokens = max(usage.OutputTokens, s.count())
	}
	return usage, s.pieces > 0 || s.exact || usage.Uses != (weir.Uses{}) || (s.ended && !s.failed)
}
