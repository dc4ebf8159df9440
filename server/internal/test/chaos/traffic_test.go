package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// kind is a key of the traffic, named for the limit that it keeps running into.
type kind int

const (
	unlimited kind = iota
	quota
	slots
	queued
	rate
	kinds
)

const (
	workers = 12
	// Each end user of the quota key has endUserQuota tokens, and makes a share of callsPerEndUser.
	// So some quota is running out whenever a fault comes.
	endUserQuota, callsPerEndUser = 200, 60
	slotLimit, rateLimit          = 2, 15
	lease                         = 2 * time.Second
	// nanosPerToken is the price of any token.
	nanosPerToken = 1000
)

// call is one request, and what its caller was told.
type call struct {
	kind    kind
	endUser string
	// estimate and used are tokens.
	estimate, used int64
	// undecided counts the Admit attempts whose outcome the caller never learnt.
	undecided atomic.Int64

	allowed, degraded bool
	// Each time is zero if the call did not get that far.
	sent, admitted, expires, settling, settled time.Time
}

// write is a key that was minted during the traffic.
type write struct {
	secret string
	// A revocation was sent, and was acknowledged.
	revoking, revoked bool
}

type interval struct{ from, until time.Time }

// traffic is mixed load on a site, and the record of it.
type traffic struct {
	*site
	root, scratch string
	keys          [kinds]string

	serial, finished atomic.Int64
	stopping         atomic.Bool
	running          sync.WaitGroup

	mu sync.Mutex
	// calls is by client address, which is unique to a call and is in every row of the ledger.
	calls  map[string]*call
	writes []*write
	errors []error
	// losses has the times during which the meter lost what it knew, and restarts those in which it
	// lost only its rate windows.
	losses, restarts []interval
	// drift is the most by which the meter's time, which is that of leases and of the ledger, has
	// differed from the test's.
	drift time.Duration
}

// load starts traffic whose callers retry until they have an answer, and lets it get going.
func (s *site) load() *traffic { return s.loadWith(weir.Config{RetryFor: patience}) }

func (s *site) loadWith(config weir.Config) *traffic {
	tr, api := &traffic{site: s, calls: map[string]*call{}}, s.replicas[0].api
	api.Price(Model, "1", "1")
	tr.scratch = api.Group()
	tr.root = api.Group(Policy(List(Limit("REQUEST", "DAY", 1e12), Limit("TOKEN", "DAY", 1e12), Budget("DAY", "1000000"), Slots(1e6)), Midday()))
	for k, policy := range [kinds]M{
		unlimited: {},
		quota:     Policy(List(), Midday(), M{"end_user_limits": List(Limit("TOKEN", "DAY", endUserQuota))}),
		slots:     Policy(List(Slots(slotLimit))),
		queued:    Policy(List(Slots(slotLimit)), M{"on_exceed": "QUEUE", "max_wait_seconds": 1}),
		rate:      Policy(List(Limit("REQUEST", "SECOND", rateLimit))),
	} {
		tr.keys[k] = api.Key(tr.root, policy)
	}
	for _, r := range s.replicas {
		r.until(http.StatusOK, "/v1/workspace", nil)
	}

	note := func(request *weirv1.AdmitRequest) {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		tr.calls[request.ClientIp].undecided.Add(1)
	}
	unary := config
	unary.DisableBatching = true
	clients := []*weir.Client{s.caller(config, note), s.caller(unary, note)}
	for i := range workers {
		tr.repeat(i, func(random *rand.Rand) { tr.request(clients[i%2], random) })
	}
	tr.repeat(workers, tr.manage)
	s.t.Cleanup(tr.stop)
	tr.advance()
	return tr
}

func (tr *traffic) repeat(stream int, step func(*rand.Rand)) {
	random := rand.New(rand.NewPCG(seed, uint64(stream)))
	tr.running.Go(func() {
		for !tr.stopping.Load() {
			step(random)
		}
	})
}

func (tr *traffic) stop() {
	tr.stopping.Store(true)
	tr.running.Wait()
}

// advance waits until a good number of further requests have run their course.
func (tr *traffic) advance() {
	tr.t.Helper()
	goal := tr.finished.Load() + 150
	Eventually(tr.t, "the traffic moves on", func() bool { return tr.finished.Load() >= goal })
}

// losing runs a fault that takes the meter's state, and records when.
func (tr *traffic) losing(fault func()) {
	from := time.Now()
	fault()
	tr.losses = append(tr.losses, interval{from, time.Now()})
}

// request admits, stands in for a model call, and settles. Some callers vanish, and some settle twice.
func (tr *traffic) request(client *weir.Client, random *rand.Rand) {
	defer tr.finished.Add(1)
	serial, ctx := tr.serial.Add(1), context.Background()
	c := &call{kind: kind(random.IntN(int(kinds))), estimate: 1 + random.Int64N(60), sent: time.Now()}
	if c.used = random.Int64N(2 * c.estimate); c.kind == quota {
		c.endUser, c.used = fmt.Sprint("user-", serial/callsPerEndUser), min(c.used, c.estimate)
	}
	vanishes, repeats, work := random.IntN(40) == 0 && c.kind != queued, random.IntN(10) == 0, time.Duration(2+random.IntN(20))*time.Millisecond
	address := netip.AddrFrom4([4]byte{10, byte(serial >> 16), byte(serial >> 8), byte(serial)}).String()
	tr.mu.Lock()
	tr.calls[address] = c
	tr.mu.Unlock()

	admission, err := client.Admit(ctx, weir.Request{APIKey: tr.keys[c.kind], Model: Model, InputTokens: c.estimate, EndUser: c.endUser, ClientIP: address, Lease: lease})
	c.admitted = time.Now()
	time.Sleep(work)
	if denied, ok := errors.AsType[*weir.DeniedError](err); ok && c.kind != unlimited && denied.GetStatus() == http.StatusTooManyRequests || tr.failed(err) {
		return
	}
	if c.allowed, c.degraded, c.expires = true, admission.Degraded, admission.ExpiresAt.AsTime(); vanishes {
		return
	}
	c.settling = time.Now()
	result, err := client.Settle(ctx, admission.Reservation, weir.Usage{InputTokens: c.used}, nil)
	if c.settled = time.Now(); err == nil && repeats {
		if result, err = client.Settle(ctx, admission.Reservation, weir.Usage{InputTokens: c.used + 1}, nil); err == nil && !result.Duplicate {
			err = fmt.Errorf("the second Settle of %s is not marked as a duplicate", address)
		}
	}
	if err == nil && result.Tokens != c.used {
		err = fmt.Errorf("the Settle of %s reported %d tokens, and was told %d", address, c.used, result.Tokens)
	}
	tr.failed(err)
}

func (tr *traffic) failed(err error) bool {
	if err != nil {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		tr.errors = append(tr.errors, err)
	}
	return err != nil
}

// manage mints a key on one replica, and may revoke it on another. It does not retry.
func (tr *traffic) manage(random *rand.Rand) {
	time.Sleep(50 * time.Millisecond)
	try := func(method, path string) (Reply, bool) {
		reply, err := tr.replicas[random.IntN(len(tr.replicas))].api.Try(context.Background(), method, Groups+"/"+tr.scratch+"/api_keys"+path, nil)
		if err == nil && reply.Status != http.StatusOK && reply.Status != http.StatusServiceUnavailable {
			tr.failed(fmt.Errorf("%s of a key: %s", method, reply.Raw))
		}
		return reply, err == nil && reply.Status == http.StatusOK
	}
	minted, ok := try(http.MethodPost, "")
	if !ok {
		return
	}
	w := &write{secret: minted.Text("api_key"), revoking: random.IntN(2) == 0}
	if w.revoking {
		_, w.revoked = try(http.MethodDelete, "/"+minted.Text("prefix"))
	}
	tr.writes = append(tr.writes, w)
}
