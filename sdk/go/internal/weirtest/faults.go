package weirtest

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
)

// Faults is a loopback proxy in front of the server that can lose requests and replies.
type Faults struct {
	URL string

	mode atomic.Value
}

// Faults starts a proxy in the mode "up".
func (w *Workspace) Faults() *Faults {
	target, err := url.Parse(w.URL)
	if err != nil {
		w.t.Fatal(err)
	}
	forward := httputil.NewSingleHostReverseProxy(target)
	f := &Faults{}
	f.Set("up")
	proxy := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if f.mode.Load() == "down" {
			panic(http.ErrAbortHandler)
		}
		if f.mode.CompareAndSwap("drop_reply", "up") {
			forward.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		forward.ServeHTTP(rw, r)
	}))
	w.t.Cleanup(proxy.Close)
	f.URL = proxy.URL
	return f
}

// Set changes the mode to "up", "down" or "drop_reply", which lasts for one request.
func (f *Faults) Set(mode string) { f.mode.Store(mode) }
