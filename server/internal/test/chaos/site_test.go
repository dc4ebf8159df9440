package chaos

import (
	"context"
	"database/sql"
	"net/http"
	"net/url"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// patience is the wait for something that takes a moment on an idle machine.
const patience = 90 * time.Second

// site is one installation of weir processes.
type site struct {
	t        *testing.T
	replicas []*replica
	// redis is nil unless it is one plain server. standby, if set, can take its place.
	redis, standby *testenv.Server
	db             *sql.DB
	// data is the folder of embedded mode.
	data string
}

// replica is a process, its REST client and, if it has plain stores, its links to them.
type replica struct {
	*testenv.Server
	api                 *Client
	toRedis, toPostgres *testenv.Link
}

func newSite(t *testing.T, driver, source string) *site {
	db, err := sql.Open(driver, source)
	must(t, err)
	db.SetMaxIdleConns(0)
	t.Cleanup(func() { _ = db.Close() })
	return &site{t: t, db: db}
}

func embedded(t *testing.T, flags ...string) *site {
	data := t.TempDir()
	s := newSite(t, "sqlite", (&url.URL{Scheme: "file", Path: filepath.Join(data, "weir.db"), RawQuery: "_pragma=busy_timeout(10000)"}).String())
	s.data = data
	s.add(&replica{}, append(flags, "--data", data))
	return s
}

// shared starts two replicas, each with links of its own.
func shared(t *testing.T, flags ...string) *site {
	return linked(t, testenv.PostgresURL(t), testenv.StartRedis(t), flags...)
}

func linked(t *testing.T, postgres string, redis *testenv.Server, flags ...string) *site {
	s := newSite(t, "pgx", postgres)
	s.redis = redis
	for range 2 {
		r := &replica{toRedis: testenv.NewLink(t, redis.URL()), toPostgres: testenv.NewLink(t, postgres)}
		s.add(r, append([]string{"--postgres", r.toPostgres.URL, "--redis", r.toRedis.URL}, flags...))
	}
	return s
}

// direct starts two replicas without links, for a Redis whose nodes tell of each other.
func direct(t *testing.T, redis string) *site {
	postgres := testenv.PostgresURL(t)
	s := newSite(t, "pgx", postgres)
	for range 2 {
		s.add(&replica{}, []string{"--postgres", postgres, "--redis", redis})
	}
	return s
}

func (s *site) add(r *replica, flags []string) {
	r.Server = testenv.StartWeir(s.t, binary, append([]string{"--admin-token", Token}, flags...)...)
	r.api, s.replicas = Remote(s.t, r.URL()), append(s.replicas, r)
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("the log of %s:\n%s", r.URL(), r.Log())
		}
	})
}

// key makes a group and a key, and waits until every replica admits it.
func (s *site) key(fields ...M) (group, key string) {
	api := s.replicas[0].api
	group = api.Group(fields...)
	key = api.Key(group)
	for _, r := range s.replicas {
		r.until(http.StatusOK, "/v1/admit", AdmitBody(key, 0, dryRun))
	}
	return group, key
}

var dryRun = M{"dry_run": true}

// until repeats a call until it has a status, as a caller does who is told to try again. Wait for a denial
// with a dry run, since real requests would fill any limit in the end.
func (r *replica) until(status int, path string, body any) (reply Reply) {
	r.api.T.Helper()
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	Eventually(r.api.T, path+" answers "+http.StatusText(status), func() bool {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		var err error
		reply, err = r.api.Try(ctx, method, path, body)
		return err == nil && reply.Status == status
	})
	return reply
}

// balancer spreads calls over the replicas in turn, and knows nothing of their health.
type balancer struct {
	hosts     []string
	turn      atomic.Int64
	transport http.Transport
}

func (b *balancer) Do(r *http.Request) (*http.Response, error) {
	r.URL.Host = b.hosts[int(b.turn.Add(1))%len(b.hosts)]
	return b.transport.RoundTrip(r)
}

// witness tells of each Admit attempt that ended without a decision, and so may have taken something.
type witness struct {
	rpc.AdmissionServiceClient
	failed func(*weirv1.AdmitRequest)
}

func (w witness) Admit(ctx context.Context, request *weirv1.AdmitRequest) (*weirv1.AdmitResponse, error) {
	response, err := w.AdmissionServiceClient.Admit(ctx, request)
	if err != nil || response.GetDegraded() {
		w.failed(request)
	}
	return response, err
}

func (w witness) BatchAdmit(ctx context.Context, batch *weirv1.BatchAdmitRequest) (*weirv1.BatchAdmitResponse, error) {
	response, err := w.AdmissionServiceClient.BatchAdmit(ctx, batch)
	for i, request := range batch.Requests {
		if err != nil || response.Results[i].GetError() != nil || response.Results[i].GetResponse().GetDegraded() {
			w.failed(request)
		}
	}
	return response, err
}

// caller returns an SDK client of all replicas.
func (s *site) caller(config weir.Config, failed func(*weirv1.AdmitRequest)) *weir.Client {
	spread := &balancer{transport: http.Transport{MaxIdleConnsPerHost: 64}}
	for _, r := range s.replicas {
		spread.hosts = append(spread.hosts, r.Addr())
	}
	s.t.Cleanup(spread.transport.CloseIdleConnections)
	config.URL, config.Token, config.HTTPClient = s.replicas[0].URL(), Token, spread
	plain, err := weir.New(config)
	must(s.t, err)
	config.Admission = witness{weir.Service(plain, rpc.NewAdmissionServiceClient), failed}
	client, err := weir.New(config)
	must(s.t, err)
	return client
}
