package identity

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"net/http"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// maxVerified is how many verified tokens a replica remembers. Each takes about 300 bytes, whatever its size.
const maxVerified = 100_000

// ErrUnavailable is the answer to a token that cannot be judged without keys that its provider has not given.
var ErrUnavailable = &fault.Error{
	Kind: fault.Unavailable, Code: "provider_unavailable", Param: "api_key", Message: "The identity provider's keys are out of reach; try again.",
}

// Config is what a Verifier is made of.
type Config struct {
	Catalog *catalog.Catalog
	// Client should come from outbound.NewClient.
	Client *http.Client
	Log    *slog.Logger
}

// Verifier checks the JWTs of every workspace's providers. It fetches a provider's keys when the first of
// its tokens comes.
type Verifier struct {
	Config
	// sets has a *keySet for each source.
	sets     sync.Map
	verified *lru.Cache[tokenID, verified]
	// running ends with Run, and takes the fetches in progress with it.
	running context.Context
	stop    context.CancelFunc
}

type tokenID struct {
	workspace string
	sum       [sha256.Size]byte
}

// verified is the remembered result of checking a token. It holds until the token expires, a provider changes, or
// the key set does.
type verified struct {
	caller catalog.Caller
	// expires is in Unix milliseconds.
	expires          int64
	providersVersion int64
	set              *keySet
	generation       int64
}

// New returns a verifier. It notices a withdrawn key only while Run runs.
func New(config Config) *Verifier {
	v := &Verifier{Config: config}
	v.verified, _ = lru.New[tokenID, verified](maxVerified)
	v.running, v.stop = context.WithCancel(context.Background())
	return v
}

// Check returns the caller that a JWT stands for at a time in Unix milliseconds. It never waits. If the
// provider's keys are being fetched, it returns ErrUnavailable with a channel that is closed once it is worth
// asking again. Any other error is as from CallerOf.
func (v *Verifier) Check(w *catalog.Workspace, text string, now int64) (_ catalog.Caller, fetching <-chan struct{}, err error) {
	id := tokenID{w.ID, sha256.Sum256([]byte(text))}
	known, ok := v.verified.Get(id)
	if !ok || now >= known.expires || known.providersVersion != w.ProvidersVersion || known.generation != known.set.generation.Load() {
		if known, fetching, err = v.verify(w, text, now); err != nil {
			return catalog.Caller{}, fetching, err
		}
		v.verified.Add(id, known)
	}
	caller, err := ifLive(w, known.caller)
	return caller, nil, err
}

// verify checks the signature last, so that a token which is wrong on its face costs no fetch.
func (v *Verifier) verify(w *catalog.Workspace, text string, now int64) (found verified, fetching <-chan struct{}, err error) {
	t, err := parseToken(text)
	if err != nil {
		return found, nil, err
	}
	provider, err := providerOf(w, t.claims)
	if err = fault.First(err, t.checkTimes(now)); err != nil {
		return found, nil, err
	}
	found = verified{expires: t.expires, providersVersion: w.ProvidersVersion, set: v.setOf(sourceOf(provider))}
	found.generation = found.set.generation.Load()
	if fetching, err = v.checkSignature(found.set, t); err == nil {
		found.caller, err = callerBy(provider, t.claims)
	}
	return found, fetching, err
}

func (v *Verifier) checkSignature(set *keySet, t *token) (<-chan struct{}, error) {
	for {
		keys := set.current.Load()
		if keys != nil {
			if signed, named := t.signedBy(keys.keys); signed {
				return nil, nil
			} else if named {
				return nil, errSignature
			}
		}
		switch fetching, failed := v.refresh(set); {
		case set.current.Load() != keys:
			// A fetch has ended meanwhile.
		case fetching != nil || failed:
			return fetching, ErrUnavailable
		default:
			return nil, errSignature
		}
	}
}

func sourceOf(provider *catalog.Provider) source {
	return source{provider.Spec.Issuer, provider.Spec.GetJwksUrl()}
}

func (v *Verifier) setOf(from source) *keySet {
	set, ok := v.sets.Load(from)
	if !ok {
		// The token that has asked for the set starts its first fetch.
		fresh := &keySet{source: from}
		fresh.due.Store(v.Catalog.Now().Add(retryEvery).UnixMilli())
		set, _ = v.sets.LoadOrStore(from, fresh)
	}
	return set.(*keySet)
}

// Run refreshes the key sets that are in use, and drops those that no provider names, until ctx ends.
func (v *Verifier) Run(ctx context.Context) {
	defer v.Client.CloseIdleConnections()
	defer v.stop()
	guard.Repeat(ctx, 250*time.Millisecond, v.Log, "Cannot refresh the keys of identity providers", func(context.Context) error {
		var named map[source]bool
		for _, value := range v.sets.Range {
			set := value.(*keySet)
			if v.Catalog.Now().UnixMilli() < set.due.Load() {
				continue
			}
			if named == nil {
				named = v.sources()
			}
			if named[set.source] {
				v.refresh(set)
			} else {
				// No remembered token may go on relying on a set that is no longer followed.
				v.sets.Delete(set.source)
				set.current.Store(nil)
				set.generation.Add(1)
			}
		}
		return nil
	})
}

func (v *Verifier) sources() map[source]bool {
	named := map[source]bool{}
	for w := range v.Catalog.Snapshot().Workspaces() {
		for provider := range w.Providers() {
			named[sourceOf(provider)] = true
		}
	}
	return named
}
