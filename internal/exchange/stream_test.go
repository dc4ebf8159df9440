package exchange

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/internal/exchange/replytest"
	weir "github.com/weir-limits/weir/sdk/go"
)

// FuzzEventStream checks that the way a stream is cut into writes changes nothing, that a stream
// passes unchanged unless its usage is hidden, and that any reply gives a usage that Settle accepts.
func FuzzEventStream(f *testing.F) {
	for i, reply := range replytest.Replies {
		f.Add([]byte(reply.Body), uint8(i), i%2 == 0)
		f.Add([]byte(strings.ReplaceAll(reply.Body, "\n", "\r\n")), uint8(0), true)
	}
	f.Add([]byte(": ping\n\ndata: {\"usage\":\ndata: {\"input_tokens\":1e99}}\n\ndata"), uint8(3), false)
	f.Fuzz(func(t *testing.T, data []byte, size uint8, hide bool) {
		if len(data) > pieceBytes*maxPieces/4 {
			t.Skip("a longer text is sampled at random")
		}
		run := func(size int) ([]byte, weir.Usage) {
			s := &eventStream{hideUsage: hide, report: &report{}, now: time.Now, check: func() []byte { return nil }}
			var out []byte
			for part := range slices.Chunk(data, size) {
				out = append(out, s.feed(part)...)
			}
			out = append(out, s.close()...)
			usage, _ := s.used(weir.Usage{InputTokens: 5})
			return out, usage
		}
		whole, usage := run(len(data) + 1)
		if parts, again := run(int(size) + 1); !bytes.Equal(parts, whole) || again != usage {
			t.Fatalf("in parts: %q, %+v; whole: %q, %+v", parts, again, whole, usage)
		}
		if !hide && !bytes.Equal(whole, data) && !bytes.Contains(whole, []byte(Hidden)) {
			t.Fatalf("the stream became %q", whole)
		}
		var reply wholeReply
		reply.feed(data)
		unstreamed, _ := reply.used(&Request{route: routes[chatPath]}, &report{})
		for _, u := range []weir.Usage{usage, unstreamed} {
			if min(u.OutputTokens, u.CachedInputTokens, u.CacheWriteTokens) < 0 || max(u.InputTokens, u.OutputTokens) > math.MaxInt32 ||
				u.CachedInputTokens+u.CacheWriteTokens > u.InputTokens {
				t.Fatalf("got %+v", u)
			}
		}
	})
}
