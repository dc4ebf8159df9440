package proxy

import (
	"context"
	"net/http"
	"sync"
)

// running tracks the proxy's requests, so that a server that stops can end them. Some go on reading a reply for
// its usage after the customer has left. If they outlasted the stores, they would be charged their whole
// reservation when it expired.
type running struct {
	stopping context.Context
	cancel   context.CancelFunc
	// calls is held for reading by each request.
	calls sync.RWMutex
}

func newRunning() *running {
	r := &running{}
	r.stopping, r.cancel = context.WithCancel(context.Background())
	return r
}

// awaited wraps the handler that settles.
func (r *running) awaited(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		r.calls.RLock()
		defer r.calls.RUnlock()
		next.ServeHTTP(w, request)
	})
}

// cancellable wraps the handler that calls the upstream.
func (r *running) cancellable(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithCancel(request.Context())
		defer cancel()
		defer context.AfterFunc(r.stopping, cancel)()
		next.ServeHTTP(w, request.WithContext(ctx))
	})
}

// stop cancels every call to an upstream, and returns once all are settled.
func (r *running) stop() {
	r.cancel()
	r.calls.Lock()
	defer r.calls.Unlock()
}
