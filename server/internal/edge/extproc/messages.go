package extproc

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	procv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
)

// maxChunk is the most of a body that one message to Envoy holds in full duplex.
const maxChunk = 64 << 10

// readHeaders returns the headers in a message, and apart from them those such as :path.
func readHeaders(all *corev3.HeaderMap) (header http.Header, pseudo map[string]string) {
	header, pseudo = make(http.Header, len(all.GetHeaders())), map[string]string{}
	for _, h := range all.GetHeaders() {
		// Envoy fills raw_value, and some of its kin value.
		if value := cmp.Or(string(h.GetRawValue()), h.GetValue()); strings.HasPrefix(h.GetKey(), ":") {
			pseudo[h.GetKey()] = value
		} else {
			header.Add(h.GetKey(), value)
		}
	}
	return header, pseudo
}

// changes returns what turns one set of headers into another. Envoy lets nobody change its own.
func changes(from, to http.Header) *procv3.HeaderMutation {
	mutation := &procv3.HeaderMutation{}
	for name := range from {
		if len(to[name]) == 0 && !strings.HasPrefix(name, "X-Envoy-") {
			mutation.RemoveHeaders = append(mutation.RemoveHeaders, strings.ToLower(name))
		}
	}
	for name, values := range to {
		if len(values) > 0 && !slices.Equal(values, from[name]) {
			setHeader(mutation, name, strings.Join(values, ", "))
		}
	}
	return mutation
}

func setHeader(mutation *procv3.HeaderMutation, name, value string) {
	mutation.SetHeaders = append(mutation.SetHeaders, &corev3.HeaderValueOption{
		Header:       &corev3.HeaderValue{Key: strings.ToLower(name), RawValue: []byte(value)},
		AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
	})
}

// withoutTrailers answers a message of trailers by removing them all.
func withoutTrailers(message *procv3.HttpTrailers) *procv3.TrailersResponse {
	trailers, _ := readHeaders(message.GetTrailers())
	return &procv3.TrailersResponse{HeaderMutation: changes(trailers, nil)}
}

// replacement is the body that takes the place of the one in the last message.
func replacement(body []byte) *procv3.BodyMutation {
	return &procv3.BodyMutation{Mutation: &procv3.BodyMutation_Body{Body: body}}
}

// sendChunks sends some bytes of a body in full duplex. If they are its last, that is said even of none.
func sendChunks(send func(*procv3.CommonResponse), body []byte, last bool) {
	for more := len(body) > 0 || last; more; more = len(body) > 0 {
		chunk := &procv3.StreamedBodyResponse{Body: body[:min(len(body), maxChunk)]}
		body = body[len(chunk.Body):]
		chunk.EndOfStream = last && len(body) == 0
		send(&procv3.CommonResponse{BodyMutation: &procv3.BodyMutation{Mutation: &procv3.BodyMutation_StreamedResponse{StreamedResponse: chunk}}})
	}
}

func (s *stream) sendRequestHeaders(answer *procv3.CommonResponse) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_RequestHeaders{RequestHeaders: &procv3.HeadersResponse{Response: answer}}})
}

func (s *stream) sendRequestBody(answer *procv3.CommonResponse) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_RequestBody{RequestBody: &procv3.BodyResponse{Response: answer}}})
}

func (s *stream) sendRequestTrailers(message *procv3.HttpTrailers) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_RequestTrailers{RequestTrailers: withoutTrailers(message)}})
}

func (s *stream) sendReplyHeaders(answer *procv3.CommonResponse) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_ResponseHeaders{ResponseHeaders: &procv3.HeadersResponse{Response: answer}}})
}

func (s *stream) sendReplyBody(answer *procv3.CommonResponse) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_ResponseBody{ResponseBody: &procv3.BodyResponse{Response: answer}}})
}

func (s *stream) sendReplyTrailers(message *procv3.HttpTrailers) {
	s.send(&procv3.ProcessingResponse{Response: &procv3.ProcessingResponse_ResponseTrailers{ResponseTrailers: withoutTrailers(message)}})
}
