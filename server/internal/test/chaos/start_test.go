package chaos

import (
	"crypto/tls"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// password has punctuation that a URL must escape, between two words that no output may hold.
const password = "hunter/2#@?swordfish"

func wantNoPassword(t *testing.T, output string) {
	t.Helper()
	if strings.Contains(output, "hunter") || strings.Contains(output, "swordfish") {
		t.Errorf("a password was shown: %s", output)
	}
}

func refusesToStart(t *testing.T, reason string, flags ...string) {
	t.Helper()
	p, err := testenv.RunWeir(binary, flags...)
	if err == nil {
		_ = p.Close()
		t.Fatalf("it started with %q", flags)
	}
	if wantNoPassword(t, err.Error()); !strings.Contains(err.Error(), reason) {
		t.Errorf("with %q, the error does not say %q: %v", flags, reason, err)
	}
}

func TestReplicasThatStartTogetherMigrateOnceAndMintOneToken(t *testing.T) {
	t.Parallel()
	postgres := testenv.PostgresURL(t)
	flags := []string{"--postgres", postgres, "--redis", testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lru").URL()}
	logs := make([]string, 3)
	var starts sync.WaitGroup
	for i := range logs {
		starts.Go(func() {
			p, err := testenv.RunWeir(binary, flags...)
			if err == nil {
				logs[i], err = p.Log(), p.Close()
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	starts.Wait()
	all := strings.Join(logs, "\n")
	if strings.Count(all, "It is shown only once") != 1 || strings.Count(all, "set maxmemory-policy to noeviction") != len(logs) {
		t.Errorf("want one minted token, and a warning of eviction from each replica:\n%s", all)
	}
	var repeated int
	s := newSite(t, "pgx", postgres)
	must(t, s.db.QueryRow("SELECT count(*) - count(DISTINCT version_id) FROM schema_migrations").Scan(&repeated))
	if repeated != 0 {
		t.Errorf("%d migrations ran twice", repeated)
	}

	_, err := s.db.Exec(fromTheFuture)
	must(t, err)
	refusesToStart(t, "run a newer Weir", flags...)
}

const fromTheFuture = "INSERT INTO schema_migrations (version_id, is_applied) VALUES (9999, true)"

func TestANewerEmbeddedSchemaIsRefused(t *testing.T) {
	t.Parallel()
	s := embedded(t)
	s.replicas[0].Stop()
	_, err := s.db.Exec(fromTheFuture)
	must(t, err)
	refusesToStart(t, "run a newer Weir", "--data", s.data)
}

// startSecureRedis returns a server and its TLS port. Its plain port is for the test's own use.
func startSecureRedis(t *testing.T, files testenv.Certificates, args ...string) (*testenv.Server, string) {
	port := strconv.Itoa(testenv.FreePort())
	return testenv.StartRedis(t, append([]string{"--tls-port", port, "--tls-cert-file", files.Cert, "--tls-key-file", files.Key,
		"--tls-ca-cert-file", files.CA, "--tls-replication", "yes"}, args...)...), port
}

func TestStoresTakeTLSAndCredentials(t *testing.T) {
	t.Parallel()
	files, user := testenv.NewCertificates(t), "weir:"+url.QueryEscape(password)+"@"
	database, databaseCA := testenv.StartSecurePostgres(t, password)
	postgres := "postgres://" + user + database.Addr() + "/postgres?sslmode=verify-full&sslrootcert=" + databaseCA

	primary, primaryPort := startSecureRedis(t, files)
	sentinel, sentinelPort := startSecureRedis(t, files, "--sentinel")
	sentinel.Command("SENTINEL", "MONITOR", "weir", "127.0.0.1", primaryPort, "1")
	sentinel.Command("SENTINEL", "SET", "weir", "auth-user", "weir", "auth-pass", password)
	sentinel.Command("ACL", "SETUSER", "watcher", "on", ">other-swordfish", "&*", "+@all")
	// These are the rights that the manual gives.
	primary.Command("ACL", "SETUSER", "weir", "on", ">"+password, "~weir:*", "&weir:*", "+@all", "-@dangerous", "+info", "+role")
	for _, server := range []*testenv.Server{primary, sentinel} {
		server.Command("ACL", "SETUSER", "default", "resetpass", ">unknown")
	}
	identity := "tls_cert=" + files.Cert + "&tls_key=" + files.Key
	redis := "rediss://" + user + "127.0.0.1:" + primaryPort + "?" + identity + "&tls_ca=" + files.CA
	watched := strings.Replace(redis, primaryPort, sentinelPort, 1) + "&master_set=weir&sentinel_username=watcher&sentinel_password=other-swordfish"

	s := newSite(t, "pgx", postgres)
	for _, address := range []string{redis, watched} {
		s.add(&replica{}, []string{"--postgres", postgres, "--redis", address, "--log-level", "debug"})
	}
	group, key := s.key(dailyTokens(100))
	s.replicas[1].until(ok, settlePath, settleBody(s.replicas[0].reserve(key, 50, "r"), 7))
	s.replicas[0].counters(group).Has(tokensUsed, 7)

	swap := func(text, old, new string) string { return strings.Replace(text, old, new, 1) }
	for _, c := range []struct{ postgres, redis, reason string }{
		{swap(postgres, "hunter", "hunter1"), redis, "password authentication failed"},
		{swap(postgres, databaseCA, files.CA), redis, "certificate"},
		{swap(postgres, url.QueryEscape(password), password), redis, "--postgres"},
		{swap(postgres, url.QueryEscape(password), "hunter/swordfish"), redis, "--postgres"},
		{postgres, swap(redis, "hunter", "hunter1"), "WRONGPASS"},
		{postgres, swap(watched, "other-swordfish", "swordfish"), "WRONGPASS"},
		{postgres, swap(redis, "tls_ca="+files.CA, "tls_ca="+databaseCA), "certificate"},
		{postgres, redis + "&tls_server_name=another.invalid", "certificate"},
		{postgres, swap(redis, url.QueryEscape(password), password), "not a valid Redis URL"},
		{postgres, swap(redis, "rediss", "redis"), "needs the scheme rediss"},
		{postgres, redis + "&masterset=weir", "unknown setting"},
	} {
		refusesToStart(t, c.reason, "--postgres", c.postgres, "--redis", c.redis)
	}

	primary.Kill()
	database.Kill()
	for _, r := range s.replicas {
		wantNoPassword(t, r.api.Admit(key, 1).Is(unavailable).Raw+r.api.Do("GET", Groups, nil).Is(unavailable).Raw+r.Log())
	}
}

func TestItsOwnPortServesTLS(t *testing.T) {
	t.Parallel()
	files := testenv.NewCertificates(t)
	r := embedded(t, "--tls-cert", files.Cert, "--tls-key", files.Key).replicas[0]
	for major, h2 := range map[int]bool{1: false, 2: true} {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: files.Roots}, ForceAttemptHTTP2: h2}
		defer transport.CloseIdleConnections()
		request, err := http.NewRequest("GET", "https://"+r.Addr()+Groups, nil)
		must(t, err)
		request.Header.Set("Authorization", "Bearer "+Token)
		response, err := transport.RoundTrip(request)
		must(t, err)
		if _ = response.Body.Close(); response.StatusCode != ok || response.ProtoMajor != major {
			t.Errorf("HTTP/%d: got %s over %s", major, response.Status, response.Proto)
		}
	}
	r.api.Do("GET", Groups, nil).Is(http.StatusBadRequest)
}
