package proxy_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"github.com/tidwall/gjson"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/structpb"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const fullDuplex = filterv3.ProcessingMode_FULL_DUPLEX_STREAMED

// bodyModes are the two pairs of modes that the hook is meant for.
var bodyModes = map[string]*procv3.ProtocolConfiguration{
	"duplex":   {RequestBodyMode: fullDuplex, ResponseBodyMode: fullDuplex},
	"buffered": {RequestBodyMode: filterv3.ProcessingMode_BUFFERED, ResponseBodyMode: filterv3.ProcessingMode_STREAMED},
}

// A player plays Envoy's side of ext_proc.
type player struct {
	t      testing.TB
	client procv3.ExternalProcessorClient
	token  string
	// first has what goes in the first message beside the headers.
	modes    *procv3.ProtocolConfiguration
	address  string
	metadata map[string]*structpb.Struct
}

func newPlayer(t testing.TB, url string, security credentials.TransportCredentials) player {
	_, address, _ := strings.Cut(url, "://")
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return player{t: t, client: procv3.NewExternalProcessorClient(conn), modes: bodyModes["duplex"], address: "192.0.2.1:4000"}
}

// playEnvoy returns a player in full duplex, with the operator's token.
func playEnvoy(t testing.TB, c *Client) player {
	e := newPlayer(t, c.URL(), insecure.NewCredentials())
	e.token = Token
	return e
}

func inBothModes(t *testing.T, w *Weir, test func(t *testing.T, e player)) {
	for name, modes := range bodyModes {
		t.Run(name, func(t *testing.T) {
			e := playEnvoy(t, w.B)
			e.modes = modes
			test(t, e)
		})
	}
}

// A half is a request or a reply as it leaves Envoy.
type half struct {
	header      map[string]string
	body        string
	begun, done bool
}

func (h *half) apply(answer *procv3.CommonResponse) {
	for _, name := range answer.GetHeaderMutation().GetRemoveHeaders() {
		delete(h.header, name)
	}
	for _, set := range answer.GetHeaderMutation().GetSetHeaders() {
		h.header[set.GetHeader().GetKey()] = string(set.GetHeader().GetRawValue())
	}
	chunk := answer.GetBodyMutation().GetStreamedResponse()
	h.body += string(chunk.GetBody()) + string(answer.GetBodyMutation().GetBody())
	h.begun, h.done = true, chunk.GetEndOfStream()
}

// A play is one request's stream.
type play struct {
	player
	stream procv3.ExternalProcessor_ProcessClient
	// leave is what Envoy does when the client hangs up.
	leave          context.CancelFunc
	request, reply half
	// local is the immediate response, if one has come.
	local *procv3.ImmediateResponse
	// owed counts the pieces of a streamed reply that have had no answer.
	owed int
}

func headerMap(header map[string]string) *corev3.HeaderMap {
	all := &corev3.HeaderMap{}
	for name, value := range header {
		all.Headers = append(all.Headers, &corev3.HeaderValue{Key: name, RawValue: []byte(value)})
	}
	return all
}

func withPairs(header map[string]string, pairs []string) map[string]string {
	for pair := range slices.Chunk(pairs, 2) {
		header[pair[0]] = pair[1]
	}
	return header
}

// connect opens a stream, and sends nothing.
func (e player) connect() *play {
	ctx, leave := context.WithCancel(metadata.AppendToOutgoingContext(e.t.Context(), "authorization", "Bearer "+e.token))
	e.t.Cleanup(leave)
	stream, err := e.client.Process(ctx, grpc.MaxCallRecvMsgSize(64<<20))
	if err != nil {
		e.t.Fatal(err)
	}
	return &play{player: e, stream: stream, leave: leave}
}

// begin sends the headers of a POST. pairs alternates further names and values.
func (e player) begin(path, key string, pairs ...string) *play {
	p := e.connect()
	p.request.header = withPairs(map[string]string{":method": "POST", ":path": path, "authorization": "Bearer " + key}, pairs)
	address := &structpb.Struct{Fields: map[string]*structpb.Value{"source.address": structpb.NewStringValue(e.address)}}
	_ = p.stream.Send(&procv3.ProcessingRequest{
		Request:        &procv3.ProcessingRequest_RequestHeaders{RequestHeaders: &procv3.HttpHeaders{Headers: headerMap(p.request.header), EndOfStream: p.request.header[":method"] == "GET"}},
		ProtocolConfig: e.modes, Attributes: map[string]*structpb.Struct{"envoy.filters.http.ext_proc": address}, MetadataContext: &corev3.Metadata{FilterMetadata: e.metadata},
	})
	return p
}

func (p *play) buffered() bool {
	return p.modes.GetRequestBodyMode() == filterv3.ProcessingMode_BUFFERED
}

func (p *play) upload(text string, last bool) {
	_ = p.stream.Send(&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_RequestBody{RequestBody: &procv3.HttpBody{Body: []byte(text), EndOfStream: last}}})
}

// post sends a request, and returns once it has been forwarded or answered.
func (e player) post(path, key string, body M, pairs ...string) *play {
	text := encode(body)
	return e.begin(path, key, append([]string{"content-length", strconv.Itoa(len(text))}, pairs...)...).withBody(text)
}

func (p *play) withBody(text string) *play {
	if p.buffered() {
		p.until(func() bool { return p.request.begun })
		p.upload(text, true)
	} else {
		for chunk := range slices.Chunk([]byte(text), max(len(text)/50, 7)) {
			p.upload(string(chunk), false)
		}
		p.upload("", true)
	}
	return p.until(func() bool { return p.request.done })
}

// until applies Weir's answers until something holds, or an immediate response comes.
func (p *play) until(holds func() bool) *play {
	p.t.Helper()
	for p.local == nil && !holds() {
		m, err := p.stream.Recv()
		switch {
		case err != nil:
			p.t.Fatalf("the stream ended with %v, after the request %.300q and the reply %.300q", err, p.request.body, p.reply.body)
		case m.GetImmediateResponse() != nil:
			p.local = m.GetImmediateResponse()
		case m.GetRequestHeaders() != nil:
			p.request.apply(m.GetRequestHeaders().GetResponse())
		case m.GetRequestBody() != nil:
			answer := m.GetRequestBody().GetResponse()
			if size := len(answer.GetBodyMutation().GetStreamedResponse().GetBody()); size > 64<<10 || !p.request.begun {
				p.t.Errorf("a chunk of %d bytes came, with the headers answered: %t", size, p.request.begun)
			}
			p.request.apply(answer)
			p.request.done = p.request.done || p.buffered()
		case m.GetResponseHeaders() != nil:
			p.reply.apply(m.GetResponseHeaders().GetResponse())
		case m.GetResponseBody() != nil:
			p.reply.apply(m.GetResponseBody().GetResponse())
			p.owed--
		default:
			p.request.done, p.reply.done = true, m.GetResponseTrailers() != nil
		}
	}
	return p
}

// answer sends the headers of a reply, and waits for their answer.
func (p *play) answer(status int, pairs ...string) *play {
	p.reply.header = withPairs(map[string]string{":status": strconv.Itoa(status), "content-type": "application/json"}, pairs)
	head := &procv3.HttpHeaders{Headers: headerMap(p.reply.header), EndOfStream: p.reply.header["content-length"] == "0"}
	_ = p.stream.Send(&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_ResponseHeaders{ResponseHeaders: head}, ProtocolConfig: p.modes})
	return p.until(func() bool { return p.reply.begun })
}

func (p *play) answerWithStream() *play { return p.answer(200, "content-type", "text/event-stream") }

func (p *play) download(text string, last bool) *play {
	p.owed++
	_ = p.stream.Send(&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_ResponseBody{ResponseBody: &procv3.HttpBody{Body: []byte(text), EndOfStream: last}}})
	return p
}

// finish sends the rest of the reply, and returns the whole of what the client got.
func (p *play) finish(text string) string {
	p.t.Helper()
	p.download(text, true).until(func() bool { return p.reply.done || (p.buffered() && p.owed == 0) })
	if _, err := p.stream.Recv(); !errors.Is(err, io.EOF) {
		p.t.Errorf("after the reply's end: %v", err)
	}
	return p.reply.body
}

func (p *play) untilClientSees(text string) *play {
	return p.until(func() bool { return strings.Contains(p.reply.body, text) })
}

// stopped checks that the request was answered with a status and an error's code, and returns the answer.
func (p *play) stopped(status int, code string) half {
	p.t.Helper()
	p.until(func() bool { return p.request.done && p.reply.header == nil })
	got := half{header: map[string]string{}, body: string(p.local.GetBody())}
	got.apply(&procv3.CommonResponse{HeaderMutation: p.local.GetHeaders()})
	if int(p.local.GetStatus().GetCode()) != status || gjson.Get(got.body, "error.code").String() != code || got.header["content-type"] != "application/json" {
		p.t.Errorf("got %.500v, want %d %s and %s", p.local, status, http.StatusText(status), code)
	}
	return got
}

// forwarded checks that the request went on, and returns its body.
func (p *play) forwarded() gjson.Result {
	p.t.Helper()
	if p.local != nil || p.request.header["content-length"] != strconv.Itoa(len(p.request.body)) {
		p.t.Fatalf("got %v, and %d bytes under %v", p.local, len(p.request.body), p.request.header)
	}
	return gjson.Parse(p.request.body)
}
