package chaos

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/server"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// counted is two replicas whose every packet to a store is counted.
type counted struct {
	*Weir
	redis, postgres *testenv.Link
}

func newCounted(t *testing.T, options ...Option) (c counted) {
	c.Weir = Shared(t, append(options, func(config *server.Config) {
		c.redis, c.postgres = testenv.NewLink(t, config.Redis), testenv.NewLink(t, config.Postgres)
		config.Redis, config.Postgres = c.redis.URL, c.postgres.URL
	})...)
	return c
}

// trips returns the packets that some work sent to each store, and the most that the replicas'
// background work can have added to either count in that time.
func (c counted) trips(work func()) (redis, sql, background int64) {
	start, redisBefore, sqlBefore := time.Now(), c.redis.Sent.Load(), c.postgres.Sent.Load()
	work()
	return c.redis.Sent.Load() - redisBefore, c.postgres.Sent.Load() - sqlBefore, 60 + time.Since(start).Milliseconds()/15
}

// quietTrips is trips for work that can be done again. A job that runs once or seldom, such as making
// partitions, may fall in one try, but a query for each call would fall in all three.
func (c counted) quietTrips(work func(try int)) (redis, sql, background int64) {
	for try := 0; try < 3 && (try == 0 || sql > background); try++ {
		redis, sql, background = c.trips(func() { work(try) })
	}
	return redis, sql, background
}

func TestAWarmAdmitMakesOneRedisRoundTripAndNoSQLQuery(t *testing.T) {
	t.Parallel()
	const admits = 600
	c := newCounted(t)
	c.Price(Model, "1", "1")
	limits := List(RPM(1e6), Slots(1e6), Budget("MONTH", "100"))
	root := c.Group(Cascading, Policy(limits, M{"end_user_limits": limits}))
	key := c.Key(c.Group(Under(root), OnModel(TPM(1e6))), Policy(limits))
	c.Reserve(key, 1, M{"end_user": "first"})

	redis, sql, background := c.quietTrips(func(try int) {
		for i := range admits {
			c.Reserve(key, 1, M{"end_user": fmt.Sprint("new-", try, "-", i)})
		}
	})
	if redis < admits || redis > admits+background || sql > background {
		t.Errorf("%d admits of new end users made %d Redis and %d SQL round trips; the background may make %d", admits, redis, sql, background)
	}
	_, sql, background = c.quietTrips(func(try int) {
		for i := range admits {
			c.Admit(fmt.Sprint("guess-", try, "-", i), 1).Is(401)
		}
	})
	if sql > background {
		t.Errorf("%d guessed keys made %d SQL round trips; the background may make %d", admits, sql, background)
	}
}

func TestAQuotaOverManyOpenReservationsTakesFewSQLQueries(t *testing.T) {
	t.Parallel()
	const open = 6000
	c := newCounted(t)
	group := c.Group()
	key, limits := c.Key(group), List()
	for range open / 1000 {
		c.Do("POST", "/weir.v1.AdmissionService/BatchAdmit", M{"requests": slices.Repeat(List(AdmitBody(key, 1)), 1000)}, "Content-Type", "application/json").Is(ok)
	}
	for _, unit := range []string{"DAY", "MONTH"} {
		limits = append(limits, Limit("TOKEN", unit, open))
		c.Patch(group, Policy(limits))
		if _, sql, background := c.trips(func() { c.Admit(key, 1).Is(limited) }); sql > 200+background {
			t.Errorf("a quota for a %s took %d SQL packets; the background may send %d", unit, sql, background)
		}
	}
}

func TestSettlesOfRequestsAllowedInAnOutageRebuildAQuotaOnceAtMost(t *testing.T) {
	t.Parallel()
	const keys = 20
	c := newCounted(t, func(config *server.Config) { config.OnOutage = "allow" })
	group, reservations := c.Group(Policy(List(TPM(10*keys)))), map[string]string{}
	for range keys {
		reservations[c.Key(group)] = ""
	}
	probe := c.Key(c.Group(dailyTokens(1000)))
	c.redis.Sever()
	for key := range reservations {
		reservations[key] = c.Admit(key, 1).Is(ok, "degraded", true).Text("reservation")
	}
	c.redis.Mend()
	Eventually(t, "Redis is back", func() bool { return !c.Admit(probe, 0, dryRun).Get("degraded").Bool() })
	for _, reservation := range reservations {
		c.Settle(reservation, 10).Is(ok)
		c.Admit(probe, 0, dryRun)
	}
	c.Admit(c.Key(group), 1).Is(limited)
	if rebuilds, exported := c.Get("/metrics").Series()["weir_quota_rebuilds_total"]; !exported || rebuilds > 1 {
		t.Errorf("another group's quota was rebuilt %v times; the series is exported: %t", rebuilds, exported)
	}
}

func TestAThousandWaitersDoNotPollRedis(t *testing.T) {
	t.Parallel()
	const waiters = 1000
	c := newCounted(t)
	group := c.Group(Policy(List(Slots(1)), M{"on_exceed": "QUEUE"}))
	key := c.Key(group)
	c.Reserve(key, 0)
	var calls sync.WaitGroup
	for range waiters {
		calls.Go(func() {
			if reply := c.Admit(key, 0); reply.Status != 200 {
				t.Errorf("a waiter got %s", reply.Raw)
			}
		})
	}
	Eventually(t, "all are queued", func() bool { return c.Servers[0].API.Admission.Waiting() == waiters })
	if redis, _, background := c.trips(func() { time.Sleep(1500 * time.Millisecond) }); redis > background {
		t.Errorf("the waiters made %d round trips; the background may make %d", redis, background)
	}
	c.Patch(group, Policy(List(Slots(waiters+1)), M{"on_exceed": "QUEUE"}))
	calls.Wait()
}

func TestRedisServesAChangeToAReplicaThatCannotReachSQL(t *testing.T) {
	t.Parallel()
	w := Shared(t)
	group := w.Group(OnModel(RPM(5)))
	key, config := w.Key(group), w.Config
	postgres := testenv.NewLink(t, config.Postgres)
	config.Postgres = postgres.URL
	cutOff, err := server.Start(t.Context(), config)
	must(t, err)
	w.Servers = append([]*server.Server{w.Servers[0], cutOff}, w.Servers[1:]...)
	postgres.Sever()

	w.Do("PATCH", Groups+"/"+group, OnModel(RPM(7))).Is(200)
	Eventually(t, "the new limit binds", func() bool { return w.B.Admit(key, 0, dryRun).Get("requests.limit").Int() == 7 })
	postgres.Mend()
}
