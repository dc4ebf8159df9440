package blackbox

import (
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// logBook is what a test's servers have logged.
type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

// keepLog returns a book, and the option that has the servers write to it at every level.
func keepLog(t *testing.T) (*logBook, Option) {
	book := &logBook{}
	return book, func(c *server.Config) {
		c.Log = slog.New(slog.NewTextHandler(io.MultiWriter(book, t.Output()), &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
}

func (l *logBook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logBook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBook) count(text string) int { return strings.Count(l.String(), text) }
