package identity

import (
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/weir-limits/weir/server/internal/base/guard"
)

const (
	// fetchEvery is the least time from the end of one fetch of a key set to the start of the next, however
	// many tokens name keys that it lacks.
	fetchEvery = 5 * time.Second
	// refreshEvery is how often a key set is fetched anyway, so that a withdrawn key stops working.
	// retryEvery takes its place after a failure.
	refreshEvery = 5 * time.Minute
	retryEvery   = 30 * time.Second
	// These bound the work that a false token can cause.
	maxKeys                = 100
	minRSABits, maxRSABits = 2048, 8192
)

// A source says where some signing keys are. Providers with the same source share their keys.
type source struct{ issuer, url string }

// signingKeys is what a provider published at one time. It does not change.
type signingKeys struct {
	keys []jose.JSONWebKey
	sum  [sha256.Size]byte
}

// A keySet follows the keys of one source. It keeps the last that it got for as long as fetches fail.
type keySet struct {
	source
	// current is nil until a fetch has succeeded.
	current atomic.Pointer[signingKeys]
	// generation rises after current has changed.
	generation atomic.Int64
	// due is when the next refresh is, in Unix milliseconds.
	due atomic.Int64

	mu sync.Mutex
	// fetching is closed when the fetch in progress ends. It is nil if there is none.
	fetching chan struct{}
	// ended is when the last fetch did, and failed says how.
	ended  time.Time
	failed bool
}

// refresh starts a fetch if one is allowed. It returns the channel of the fetch in progress, if there is one,
// and whether the last one failed.
func (v *Verifier) refresh(set *keySet) (fetching <-chan struct{}, failed bool) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.fetching == nil && v.Catalog.Now().Sub(set.ended).Abs() >= fetchEvery {
		set.fetching = make(chan struct{})
		go v.fetch(set)
	}
	return set.fetching, set.failed
}

func (v *Verifier) fetch(set *keySet) {
	err := guard.Catch(func() error {
		keys, err := fetchKeys(v.running, v.Client, set.source)
		if old := set.current.Load(); err == nil && (old == nil || old.sum != keys.sum) {
			set.current.Store(keys)
			set.generation.Add(1)
		}
		return err
	})
	set.mu.Lock()
	defer set.mu.Unlock()
	wait := refreshEvery
	if err != nil {
		wait = retryEvery
	}
	switch {
	case v.running.Err() != nil:
	case err != nil && !set.failed:
		v.Log.Warn("Cannot fetch an identity provider's keys", "issuer", set.issuer, "error", err)
	case err == nil && set.failed:
		v.Log.Info("An identity provider answers again", "issuer", set.issuer)
	}
	close(set.fetching)
	set.fetching, set.ended, set.failed = nil, v.Catalog.Now(), err != nil
	set.due.Store(set.ended.Add(wait).UnixMilli())
}

func fetchKeys(ctx context.Context, client *http.Client, from source) (*signingKeys, error) {
	if from.url == "" {
		metadata, err := Discover(ctx, client, from.issuer)
		if err != nil {
			return nil, err
		}
		from.url = metadata.KeysURL
	}
	var published struct{ Keys []json.RawMessage }
	if err := get(ctx, client, from.url, "key set", &published); err != nil {
		return nil, err
	}
	return parseKeys(published.Keys)
}

// parseKeys passes over the keys that are not for signatures, or are weak or of an unknown type.
func parseKeys(published []json.RawMessage) (*signingKeys, error) {
	found, sum := &signingKeys{}, sha256.New()
	for _, text := range published {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) != nil || !key.IsPublic() || !key.Valid() || key.Use != "" && key.Use != "sig" {
			continue
		}
		if public, ok := key.Key.(*rsa.PublicKey); ok && (public.N.BitLen() < minRSABits || public.N.BitLen() > maxRSABits) {
			continue
		}
		found.keys = append(found.keys, key)
		sum.Write(text)
	}
	switch sum.Sum(found.sum[:0]); {
	case published == nil:
		return nil, Problem("The provider's key set has no list of keys.")
	case len(found.keys) > maxKeys:
		return nil, Problem("The provider's key set has more than 100 signing keys.")
	}
	return found, nil
}
