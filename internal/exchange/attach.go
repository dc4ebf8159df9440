package exchange

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strconv"
)

// AsksOnlyForUsage reports whether the body for the upstream has stream_options, with nothing in it but
// include_usage.
func (x *Exchange) AsksOnlyForUsage() bool {
	c := x.request
	if !c.stream || !c.route.usageOnRequest {
		return false
	}
	options, _ := parseObject(c.fields.get("stream_options"))
	return !slices.ContainsFunc(options, func(m member) bool { return m.name != "include_usage" })
}

// maxJoined is the largest body that is put in one piece, which net/http sends together with the headers.
const maxJoined = 16 << 10

// Attach gives r the body for an upstream.
func (x *Exchange) Attach(r *http.Request, upstream Upstream) {
	body, size := x.Body(upstream), 0
	for _, piece := range body {
		size += len(piece)
	}
	r.Header.Set("Content-Length", strconv.Itoa(size))
	r.ContentLength, r.TransferEncoding, r.Trailer = int64(size), nil, nil
	r.GetBody = func() (io.ReadCloser, error) {
		switch {
		case len(body) == 1:
			return io.NopCloser(bytes.NewReader(body[0])), nil
		case size <= maxJoined:
			return io.NopCloser(bytes.NewReader(bytes.Join(body, nil))), nil
		}
		return io.NopCloser(new(slices.Clone(body))), nil
	}
	r.Body, _ = r.GetBody()
}
