package api

import (
	"bytes"
	"io"
	"net/http"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/weir-limits/weir/server/internal/auth"
	"github.com/weir-limits/weir/server/internal/wirejson"
)

// jsonCodec replaces Connect's, which passes over unknown fields and leaves out false and 0.
type jsonCodec string

func (c jsonCodec) Name() string { return string(c) }

func (jsonCodec) Marshal(message any) ([]byte, error) {
	return protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(message.(proto.Message))
}

func (jsonCodec) Unmarshal(data []byte, message any) error {
	return wirejson.Unmarshal(data, message.(proto.Message))
}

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
		connect.WithCodec(jsonCodec("json")),
		connect.WithCodec(jsonCodec("json; charset=utf-8")),
		connect.WithReadMaxBytes(int(m.maxBody)),
		connect.WithCompressMinBytes(compressFrom),
	}
}

// serveRPC checks the token before any of the body is read.
func (a *API) serveRPC(m *Method) http.Handler {
	handler, errorWriter := m.rpc(), connect.NewErrorWriter()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		principal, err := a.Authorize(r, m.Scopes)
		ctx := auth.With(r.Context(), principal)
		if err == nil && m.signed {
			var body []byte
			body, err = readBody(w, r, m.maxBody)
			ctx, r.Body = withSignature(ctx, r, body), io.NopCloser(bytes.NewReader(body))
		}
		if err != nil {
			_ = errorWriter.Write(w, r, a.rpcError(r.Context(), err))
			return
		}
		// Connect would read an oversized body to its end before refusing it.
		r = r.WithContext(ctx)
		r.Body = http.MaxBytesReader(w, r.Body, 2*m.maxBody)
		handler.ServeHTTP(w, r)
	})
}
