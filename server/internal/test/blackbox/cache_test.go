package blackbox

import (
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestAWriteRecompilesOnlyTheLimitsThatItFeeds(t *testing.T) {
	Both(t, func(t *testing.T, w *Weir) {
		limits := func(rpm int64) M { return Policy(List(RPM(rpm))) }
		root := w.Group(Cascading, limits(900))
		team, other := w.Group(Under(root)), w.Group(M{"models": List(M{"slug": "other"})})
		owned, sibling, stranger := w.Key(team, M{"user_id": "ann"}), w.Key(team), w.Key(other)
		look := func() (rpms [3]int64, misses float64) {
			before := scrape(w.B)["weir_limit_cache_misses_total"]
			for i, request := range []M{AdmitBody(owned, 0), AdmitBody(sibling, 0, as("bo")), AdmitBody(stranger, 0, M{"model": "other"})} {
				rpms[i] = w.B.Admit("", 0, request, dryRun).Is(200).Get("requests.limit").Int()
			}
			return rpms, scrape(w.B)["weir_limit_cache_misses_total"] - before
		}
		look()
		for _, step := range []struct {
			name, method, path string
			body               M
			rpms               [3]int64
			misses             float64
		}{
			{"a new key", "POST", Groups + "/" + team + "/api_keys", M{}, [3]int64{900, 900, 0}, 0},
			{"an ancestor", "PATCH", Groups + "/" + root, limits(800), [3]int64{800, 800, 0}, 2},
			{"a key", "PATCH", keyPath(team, sibling), limits(700), [3]int64{800, 700, 0}, 1},
			{"a user", "PUT", "/v1/gateway/users/ann", limits(600), [3]int64{600, 700, 0}, 1},
			{"a model", "PUT", "/v1/gateway/models/other", limits(500), [3]int64{600, 700, 500}, 1},
			{"any model", "PUT", "/v1/gateway/models/*", limits(400), [3]int64{400, 400, 500}, 2},
			{"an end user", "PUT", Groups + "/" + team + "/end_users/bo", M{"limits": List(RPM(300))}, [3]int64{400, 300, 500}, 1},
			{"that end user again", "PUT", Groups + "/" + team + "/end_users/bo", M{"limits": List(RPM(200))}, [3]int64{400, 200, 500}, 1},
			{"a deletion", "DELETE", "/v1/gateway/models/*", M{}, [3]int64{600, 200, 500}, 3},
		} {
			w.Write(step.method, step.path, step.body)
			rpms, misses := look()
			equal(t, step.name+": the limits", rpms, step.rpms)
			equal(t, step.name+": the misses", misses, step.misses)
		}
	})
}
