//go:build integration

package proxy_test

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/weir-limits/weir/server/internal/edge/extproc"
)

// An echoProcessor is an ext_proc server that changes nothing. It takes the hook's round trips, on the
// same HTTP/2 server and Connect, and none of the hook's code.
type echoProcessor struct {
	*httptest.Server
	// replies counts those that it has seen to their end.
	replies atomic.Int64
}

func startEchoProcessor(t testing.TB) *echoProcessor {
	mux := http.NewServeMux()
	p := &echoProcessor{Server: httptest.NewUnstartedServer(mux)}
	rpc := connect.NewBidiStreamHandler(extproc.Procedure, p.process, connect.WithCompression("gzip", nil, nil))
	mux.Handle(grpchealth.NewHandler(grpchealth.NewStaticChecker()))
	mux.HandleFunc(extproc.Procedure, func(w http.ResponseWriter, r *http.Request) {
		line := &echoLine{w, bufio.NewReader(r.Body)}
		r = r.WithContext(context.WithValue(r.Context(), echoLineKey{}, line))
		r.Body = io.NopCloser(line.in)
		rpc.ServeHTTP(line, r)
	})
	p.Config.Protocols = new(http.Protocols)
	p.Config.Protocols.SetUnencryptedHTTP2(true)
	p.Start()
	t.Cleanup(p.Close)
	return p
}

// An echoLine sends the answers that are ready together, as the hook does. Connect would flush each,
// and that time would be counted as the protocol's.
type echoLine struct {
	http.ResponseWriter
	in *bufio.Reader
}

type echoLineKey struct{}

func (*echoLine) Flush() {}

func (l *echoLine) flushIfIdle() {
	if l.in.Buffered() == 0 {
		_ = http.NewResponseController(l.ResponseWriter).Flush()
	}
}

func (p *echoProcessor) process(ctx context.Context, stream *connect.BidiStream[procv3.ProcessingRequest, procv3.ProcessingResponse]) error {
	return p.answer(stream.Receive, stream.Send, ctx.Value(echoLineKey{}).(*echoLine).flushIfIdle)
}

// serveOnGRPC serves the same answers from grpc-go, which has an HTTP/2 server of its own.
func (p *echoProcessor) serveOnGRPC(t testing.TB) (url string) {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	healthv1.RegisterHealthServer(server, health.NewServer())
	procv3.RegisterExternalProcessorServer(server, p)
	go func() { _ = server.Serve(socket) }()
	t.Cleanup(server.Stop)
	return "http://" + socket.Addr().String()
}

func (p *echoProcessor) Process(stream procv3.ExternalProcessor_ProcessServer) error {
	return p.answer(stream.Recv, stream.Send, func() {})
}

func (p *echoProcessor) answer(receive func() (*procv3.ProcessingRequest, error), send func(*procv3.ProcessingResponse) error, flushIfIdle func()) error {
	duplex := false
	echo := func(body *procv3.HttpBody) *procv3.BodyResponse {
		if !duplex {
			return &procv3.BodyResponse{}
		}
		chunk := &procv3.StreamedBodyResponse{Body: body.GetBody(), EndOfStream: body.GetEndOfStream()}
		return &procv3.BodyResponse{Response: &procv3.CommonResponse{BodyMutation: &procv3.BodyMutation{Mutation: &procv3.BodyMutation_StreamedResponse{StreamedResponse: chunk}}}}
	}
	for {
		message, err := receive()
		if err != nil {
			return err
		}
		answer, flush := &procv3.ProcessingResponse{}, true
		switch m := message.GetRequest().(type) {
		case *procv3.ProcessingRequest_RequestHeaders:
			duplex = message.GetProtocolConfig().GetRequestBodyMode() == filterv3.ProcessingMode_FULL_DUPLEX_STREAMED
			// In full duplex the body comes unasked, and both are answered together.
			answer.Response, flush = &procv3.ProcessingResponse_RequestHeaders{RequestHeaders: &procv3.HeadersResponse{}}, !duplex
		case *procv3.ProcessingRequest_RequestBody:
			answer.Response, flush = &procv3.ProcessingResponse_RequestBody{RequestBody: echo(m.RequestBody)}, m.RequestBody.GetEndOfStream()
		case *procv3.ProcessingRequest_ResponseHeaders:
			answer.Response = &procv3.ProcessingResponse_ResponseHeaders{ResponseHeaders: &procv3.HeadersResponse{}}
		case *procv3.ProcessingRequest_ResponseBody:
			answer.Response = &procv3.ProcessingResponse_ResponseBody{ResponseBody: echo(m.ResponseBody)}
			if m.ResponseBody.GetEndOfStream() {
				p.replies.Add(1)
				return send(answer)
			}
		}
		if err := send(answer); err != nil {
			return err
		}
		if flush {
			flushIfIdle()
		}
	}
}
