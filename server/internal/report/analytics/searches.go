package analytics

import (
	"context"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
)

// maxCrests bounds the hours that are kept for all limits together, and maxSearches the searches that outlast their reports.
const (
	maxCrests   = 200_000
	maxSearches = 2
)

// crestName is a demand's name with a stretch of time.
type crestName struct {
	demand string
	stretch
}

// keptCrest is a crest with its hour's version, and the time at which it was found.
type keptCrest struct {
	crest
	version, at int64
}

// searches is what a replica keeps of its searches.
type searches struct {
	crests *lru.Cache[crestName, keptCrest]

	mu sync.Mutex
	// running has the means to end each workspace's search that has outlasted its report.
	running map[string]context.CancelFunc
	stopped bool
}

func newSearches() *searches {
	return &searches{crests: newCache[crestName, keptCrest](maxCrests), running: map[string]context.CancelFunc{}}
}

// adopt reports whether a workspace's search may outlast its report.
func (s *searches) adopt(workspace string, cancel context.CancelFunc) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || s.running[workspace] != nil || len(s.running) >= maxSearches {
		return false
	}
	s.running[workspace] = cancel
	return true
}

// release notes the end of a search that was adopted.
func (s *searches) release(workspace string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.running, workspace)
}

func (s *searches) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, cancel := range s.running {
		cancel()
	}
}
