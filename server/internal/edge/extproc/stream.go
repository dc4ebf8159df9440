package extproc

import (
	"bufio"
	"encoding/binary"
	"io"
	"net/http"
	"time"

	"connectrpc.com/connect"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/weir-limits/weir/internal/exchange"
)

const (
	// maxHead bounds a message's headers and metadata, and maxMessage the whole of it.
	maxHead    = 1 << 20
	maxMessage = exchange.MaxBody + maxHead
	// prefixSize is what gRPC puts before a message: a byte of flags, and the length.
	prefixSize = 5
)

// A wire is the gRPC call under Connect. It shows a message's size before the message is read, and it
// sends the replies that are ready together, where Connect would flush each.
type wire struct {
	http.ResponseWriter
	call      *http.Request
	in        *bufio.Reader
	unflushed bool
	// deadline is when reads begin to fail, if they do.
	deadline time.Time
}

func newWire(w http.ResponseWriter, r *http.Request) *wire {
	return &wire{ResponseWriter: w, call: r, in: bufio.NewReader(r.Body)}
}

func (w *wire) Read(p []byte) (int, error) { return w.in.Read(p) }
func (w *wire) Close() error               { return w.call.Body.Close() }

// Flush puts the flush off until the next wait for Envoy, or the call's end.
func (w *wire) Flush() { w.unflushed = true }

// await flushes, unless so many bytes can be read without waiting.
func (w *wire) await(bytes int64) {
	if w.unflushed && int64(w.in.Buffered()) < bytes {
		w.unflushed = false
		_ = http.NewResponseController(w.ResponseWriter).Flush()
	}
}

// liftDeadline lets reads wait for ever, and reports whether it came in time for that.
func (w *wire) liftDeadline() bool {
	deadline := w.deadline
	w.readUntil(time.Time{})
	return deadline.IsZero() || time.Now().Before(deadline)
}

// readUntil sets the deadline of reads. The zero time means none.
func (w *wire) readUntil(deadline time.Time) {
	w.deadline = deadline
	_ = http.NewResponseController(w.ResponseWriter).SetReadDeadline(deadline)
}

// A stream is the messages of one call.
type stream struct {
	wire     *wire
	messages *connect.BidiStream[procv3.ProcessingRequest, procv3.ProcessingResponse]
}

// nextSize waits for the next message to begin, and returns its size.
func (s *stream) nextSize() (int64, error) {
	s.wire.await(prefixSize)
	prefix, err := s.wire.in.Peek(prefixSize)
	if err == io.EOF {
		// The stream's end is never the end of a body.
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return 0, err
	}
	return int64(binary.BigEndian.Uint32(prefix[1:])), nil
}

// receive returns the next message, if allow takes its size.
func (s *stream) receive(allow func(bytes int64) error) (*procv3.ProcessingRequest, error) {
	size, err := s.nextSize()
	if err == nil && allow != nil {
		err = allow(size)
	}
	if err != nil {
		return nil, err
	}
	s.wire.await(prefixSize + size)
	return s.messages.Receive()
}

// send reports no failure, since the next receive does.
func (s *stream) send(response *procv3.ProcessingResponse) { _ = s.messages.Send(response) }
