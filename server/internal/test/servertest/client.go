package servertest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// Client calls one replica over REST. It may be used from several goroutines.
type Client struct {
	T     testing.TB
	Token string

	weir    *Weir
	replica int
	// url is set, and weir is not, for a server in another process.
	url  string
	http *http.Client
}

// Remote returns the operator's client of a server in another process.
func Remote(t testing.TB, url string) *Client {
	return &Client{T: t, Token: Token, url: url, http: remoteHTTP}
}

var remoteHTTP = newHTTP()

func newHTTP() *http.Client { return &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}} }

// HTTP returns the installation's HTTP client. Each has its own, so that it can close its connections.
func (c *Client) HTTP() *http.Client { return c.http }

// URL is where the client's replica listens.
func (c *Client) URL() string {
	if c.weir == nil {
		return c.url
	}
	return c.weir.Servers[c.replica%len(c.weir.Servers)].URL
}

// As returns a client of the same replica with another token.
func (c *Client) As(token string) *Client {
	other := *c
	other.Token = token
	return &other
}

// Reply is a response with a JSON body. Get takes gjson's paths.
type Reply struct {
	gjson.Result
	Status int
	Header http.Header
	t      testing.TB
	asked  string
}

// Try makes a request. A body that is not a string is sent as JSON. headers alternates names and
// values.
func (c *Client) Try(ctx context.Context, method, path string, body any, headers ...string) (Reply, error) {
	text, isText := body.(string)
	if !isText && body != nil {
		encoded, err := json.Marshal(body)
		if err != nil {
			return Reply{}, err
		}
		text = string(encoded)
	}
	reply := Reply{t: c.T, asked: fmt.Sprintf("%s %s %.300s", method, path, text)}
	request, err := http.NewRequestWithContext(ctx, method, c.URL()+path, strings.NewReader(text))
	if err != nil {
		return reply, err
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := c.HTTP().Do(request)
	if err != nil {
		return reply, err
	}
	raw, err := io.ReadAll(response.Body)
	reply.Result, reply.Status, reply.Header = gjson.ParseBytes(raw), response.StatusCode, response.Header
	reply.Raw = string(raw)
	return reply, errors.Join(err, response.Body.Close())
}

// Do is Try, and fails the test if there is no response.
func (c *Client) Do(method, path string, body any, headers ...string) Reply {
	c.T.Helper()
	reply, err := c.Try(context.Background(), method, path, body, headers...)
	if err != nil {
		c.T.Errorf("%s: %v", reply.asked, err)
	}
	return reply
}

// Get makes a request that must succeed.
func (c *Client) Get(path string) Reply {
	c.T.Helper()
	return c.Do(http.MethodGet, path, nil).Is(http.StatusOK)
}

// Write makes a management write that must succeed, and returns once every replica has it.
func (c *Client) Write(method, path string, body any) Reply {
	c.T.Helper()
	return c.TryWrite(method, path, body).Is(http.StatusOK)
}

// TryWrite is Write for a change that may be refused.
func (c *Client) TryWrite(method, path string, body any) Reply {
	c.T.Helper()
	reply := c.Do(method, path, body)
	if c.weir != nil {
		// A management read brings its replica up to date.
		c.weir.On(c.replica + 1).Get("/v1/workspace")
	}
	return reply
}

// Is stops the test unless the reply has a status, and the values that Has is given.
func (r Reply) Is(status int, pathsAndValues ...any) Reply {
	r.t.Helper()
	if r.Status != status {
		r.t.Fatalf("%s\nstatus %d, want %d: %s", r.asked, r.Status, status, r.Raw)
	}
	return r.Has(pathsAndValues...)
}

// Has checks the reply against paths that alternate with values. A value is compared as JSON, so a
// number does not match a string; nil matches null, and Absent a missing field.
func (r Reply) Has(pathsAndValues ...any) Reply {
	r.t.Helper()
	for i := 0; i < len(pathsAndValues); i += 2 {
		path, want := pathsAndValues[i].(string), pathsAndValues[i+1]
		if got := r.Get(path); got.Exists() == (want == Absent) || got.Exists() && canonical(json.RawMessage(got.Raw)) != canonical(want) {
			r.t.Errorf("%s\n%s is %s, want %s\nin %s", r.asked, path, got.Raw, canonical(want), r.Raw)
		}
	}
	return r
}

type absent struct{ Absent bool }

// Absent is the value of a field that is left out.
var Absent any = absent{true}

// JSON is a value for Has, written out.
func JSON(text string) any { return json.RawMessage(text) }

func canonical(value any) string {
	text, err := json.Marshal(value)
	if err != nil {
		return err.Error()
	}
	decoder := json.NewDecoder(strings.NewReader(string(text)))
	decoder.UseNumber()
	var tree any
	_ = decoder.Decode(&tree)
	text, _ = json.Marshal(tree)
	return string(text)
}

// Text returns the string at a path.
func (r Reply) Text(path string) string { return r.Get(path).String() }

// Series returns the value of each series in a reply of /metrics, named as the text format writes it.
func (r Reply) Series() map[string]float64 {
	r.t.Helper()
	values := map[string]float64{}
	for line := range strings.Lines(r.Raw) {
		if line[0] == '#' {
			continue
		}
		cut := strings.LastIndex(line, " ") + 1
		value, err := strconv.ParseFloat(strings.TrimSpace(line[cut:]), 64)
		if err != nil {
			r.t.Fatalf("%s\n%q is not a series: %v", r.asked, line, err)
		}
		values[strings.TrimSpace(line[:cut])] = value
	}
	return values
}
