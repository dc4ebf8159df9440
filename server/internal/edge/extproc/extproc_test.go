package extproc_test

import (
	"bytes"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/edge/extproc"
)

func framed(messages ...*procv3.ProcessingRequest) (stream []byte) {
	for _, message := range messages {
		data, _ := proto.Marshal(message)
		stream = append(binary.BigEndian.AppendUint32(append(stream, 0), uint32(len(data))), data...)
	}
	return stream
}

func head(name, value string) *procv3.HttpHeaders {
	return &procv3.HttpHeaders{Headers: &corev3.HeaderMap{Headers: []*corev3.HeaderValue{{Key: name, RawValue: []byte(value)}}}}
}

// relay forwards a request and passes its reply, both as they are.
func relay(call *extproc.Call) {
	body, err := io.ReadAll(call.Request.Body)
	if err != nil {
		call.WriteHeader(http.StatusBadRequest)
		return
	}
	call.Forward(call.Request.URL, call.Request.Header, net.Buffers{body})
	if reply, err := call.Reply(); err == nil {
		defer reply.Body.Close()
		call.WriteHeader(reply.StatusCode)
		_, _ = io.Copy(call, reply.Body)
	}
}

// FuzzStream checks that no stream ends without an answer that stops its request or ends its reply, since
// Envoy would let the rest pass unseen.
func FuzzStream(f *testing.F) {
	duplex := filterv3.ProcessingMode_FULL_DUPLEX_STREAMED
	for _, modes := range []*procv3.ProtocolConfiguration{
		{RequestBodyMode: duplex, ResponseBodyMode: duplex},
		{RequestBodyMode: filterv3.ProcessingMode_BUFFERED, ResponseBodyMode: filterv3.ProcessingMode_STREAMED},
	} {
		whole := framed(
			&procv3.ProcessingRequest{ProtocolConfig: modes, Request: &procv3.ProcessingRequest_RequestHeaders{RequestHeaders: head(":path", "/")}},
			&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_RequestBody{RequestBody: &procv3.HttpBody{Body: []byte("{}"), EndOfStream: true}}},
			&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_ResponseHeaders{ResponseHeaders: head(":status", "200")}},
			&procv3.ProcessingRequest{Request: &procv3.ProcessingRequest_ResponseBody{ResponseBody: &procv3.HttpBody{Body: []byte("{}"), EndOfStream: true}}},
		)
		for end := range len(whole) + 1 {
			f.Add(whole[:end])
		}
	}
	f.Add([]byte{0, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, stream []byte) {
		r, w, bugs := httptest.NewRequest("POST", extproc.Procedure, bytes.NewReader(stream)), httptest.NewRecorder(), guard.Bugs()
		r.ProtoMajor = 2
		r.Header.Set("Content-Type", "application/grpc")
		trust := func(*http.Request) (func(*extproc.Call), error) { return relay, nil }
		extproc.NewHandler(extproc.Config{Trust: trust, BodyTime: time.Minute, Log: slog.New(slog.DiscardHandler)}).ServeHTTP(w, r)
		var last procv3.ProcessingResponse
		for w.Body.Len() > 0 {
			if err := proto.Unmarshal(w.Body.Next(int(binary.BigEndian.Uint32(w.Body.Next(5)[1:]))), &last); err != nil {
				t.Fatal(err)
			}
		}
		aboutReply := last.GetResponseHeaders() != nil || last.GetResponseBody() != nil || last.GetResponseTrailers() != nil
		if (last.GetImmediateResponse() == nil && !aboutReply) || guard.Bugs() != bugs {
			t.Errorf("the last answer is %v, after %d panics", &last, guard.Bugs()-bugs)
		}
	})
}
