package api

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"net/http"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

func (m *Method) rpcOptions() []connect.HandlerOption {
	// Admissions are small and hot, and gzip would cost more than the decision.
	compressFrom := 8 << 10
	if m.Scopes == auth.Admit {
		compressFrom = 1 << 30
	}
	options, _ := m.Descriptor.Options().(*descriptorpb.MethodOptions)
	return []connect.HandlerOption{
		connect.WithSchema(m.Descriptor),
		connect.WithIdempotency(connect.IdempotencyLevel(options.GetIdempotencyLevel())),
		connect.WithCodec(protoCodec{}),
		connect.WithCodec(jsonCodec("json")),
		connect.WithCodec(jsonCodec("json; charset=utf-8")),
		connect.WithReadMaxBytes(int(m.MaxBody)),
		connect.WithCompressMinBytes(compressFrom),
	}
}

// envelopeSize is what gRPC puts before a message.
const envelopeSize = 5

func (a *API) serveRPC(m *Method) http.Handler {
	handler, errorWriter := m.rpc(), connect.NewErrorWriter()
	// Connect passes on an error of its own type from a body, where it would blame the caller for another.
	refuse := func(err error) error { return a.rpcError(context.Background(), err) }
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 2 {
			growStack(len(r.Host))
		}
		principal, p, err := a.enter(m, w, r)
		ctx := auth.With(r.Context(), principal)
		if err == nil {
			defer p.leave()
			p.most += envelopeSize
		}
		if err == nil && m.keepsBody {
			var body []byte
			body, err = readBody(r, p)
			ctx, p.ReadCloser, p.read = withSignature(ctx, r, body), io.NopCloser(bytes.NewReader(body)), 0
		}
		if err == nil {
			err = weighCompressed(r, p)
		}
		if err != nil {
			_ = errorWriter.Write(w, r, a.rpcError(r.Context(), err))
			return
		}
		r = r.WithContext(ctx)
		r.Body, p.refuse = p, refuse
		handler.ServeHTTP(w, r)
	})
}

// growStack makes the stack as large as an Admit needs. HTTP/2 starts a goroutine for each call, and
// growing its stack later means copying dozens of frames, twice. The argument keeps the array from being
// optimised away.
//
//go:noinline
func growStack(place int) byte {
	var room [9 << 10]byte
	room[place%len(room)] = 1
	return room[0]
}

// weighCompressed makes a compressed body count at its full size. Connect's is inflated here, on its
// way into the pass. gRPC's is inflated out of sight, so it counts as the largest that it could be.
func weighCompressed(r *http.Request, p *pass) (err error) {
	if r.Header.Get("Content-Encoding") == "gzip" && r.ContentLength != 0 {
		r.Header.Del("Content-Encoding")
		if p.ReadCloser, err = gzip.NewReader(p.ReadCloser); err != nil {
			return errUnreadable
		}
	}
	if encoding := r.Header.Get("Grpc-Encoding"); encoding != "" && encoding != "identity" && !p.grow(p.most/bytesPerPlace) {
		return fault.ErrOverloaded
	}
	return nil
}
