package cli

import (
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/weir-limits/weir/server/internal/base/spelling"
)

// span is a flag for a length of time: Go's durations, or whole days such as "7d".
type span time.Duration

func (s *span) String() string { return time.Duration(*s).String() }
func (s *span) Type() string   { return "duration" }

func (s *span) Set(text string) error {
	length, ok := spelling.Span(text)
	if !ok || length < 0 {
		return errors.New("it must be a span such as 90m, 24h or 7d")
	}
	*s = span(length)
	return nil
}

// moment is a flag for a time: a timestamp, a date in UTC, or a span from now. Empty text is none.
type moment struct {
	// ahead counts a span forward, and not back.
	ahead bool
	at    *timestamppb.Timestamp
}

func (m *moment) String() string { return when(m.at) }
func (m *moment) Type() string   { return "time" }

func (m *moment) Set(text string) error {
	if m.at = nil; text == "" {
		return nil
	}
	var length span
	if length.Set(text) == nil {
		if !m.ahead {
			length = -length
		}
		m.at = timestamppb.New(time.Now().Add(time.Duration(length)))
		return nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			m.at = timestamppb.New(at)
			return nil
		}
	}
	return errors.New("it must be a span such as 24h or 7d, a date such as 2026-12-01, or an RFC 3339 timestamp")
}
