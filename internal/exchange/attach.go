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

// Attach gives r the body for an upstream.
func (x *Exchange) Attach(r *http.Request, upstream Upstream) {
	body := x.Body(upstream)
	if upstream.NoStreamOptions {
		fields, _ := parseObject(body)
		body = slices.DeleteFunc(fields, func(m member) bool { return m.name == "stream_options" }).encode()
	}
	r.Header.Set("Content-Length", strconv.Itoa(len(body)))
	r.ContentLength, r.TransferEncoding, r.Trailer = int64(len(body)), nil, nil
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	r.Body, _ = r.GetBody()
}
