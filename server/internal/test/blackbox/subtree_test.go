package blackbox

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/weir-limits/weir/server/internal/edge/api"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// nowhere has ids of the right form that nothing has.
var nowhere = Place{
	Group: "grp_nowhere", External: "nowhere", Key: "wk_nowhere", Hash: strings.Repeat("ab", 32),
	User: "nobody", EndUser: "no-one", Grant: "grt_nowhere", Token: "tok_nowhere",
}

// subtreeRequests returns a method's requests about a place: those of its case, and for a read, the first of
// them with each filter that the method has.
func subtreeRequests(m *api.Method, p, own Place) []M {
	requests := subtreeCases[string(m.Descriptor.Name())](p, own)
	if !readsOnly(m) {
		return requests
	}
	for _, filter := range [][2]string{
		{"group_id", p.Group}, {"parent_group_id", p.Group}, {"external_entity_id", p.External}, {"key", p.Key},
		{"user_id", p.User}, {"end_user", p.EndUser}, {"model", Model},
	} {
		field := m.Descriptor.Input().Fields().ByName(protoreflect.Name(filter[0]))
		if _, given := requests[0][filter[0]]; field != nil && !field.IsList() && !given {
			requests = append(requests, plus(requests[0], M{filter[0]: filter[1]}))
		}
	}
	return requests
}

// subtreeProof calls methods as a team's lead.
type subtreeProof struct {
	*Team
	t *testing.T
	w *Weir
}

// call fails the test if the reply holds anything from outside.
func (s subtreeProof) call(m *api.Method, request M) Reply {
	reply := rpc(s.Lead, strings.TrimPrefix(m.Procedure, "/weir.v1."), request)
	if leak := s.Leak(reply.Raw, fmt.Sprint(request)); leak != "" || reply.Status >= 500 {
		s.t.Errorf("%s %v shows %q: %d %s", m.Procedure, request, leak, reply.Status, reply.Raw)
	}
	return reply
}

func (s subtreeProof) versions() int64 {
	return s.w.Number("SELECT count(*) + sum(version) FROM documents")
}

// isAbsent shows that the method answers for each place outside as it does for one that does not exist.
func (s subtreeProof) isAbsent(m *api.Method) {
	answers := func(p Place) (all []string) {
		for _, request := range subtreeRequests(m, p, s.Child) {
			reply := s.call(m, request)
			all = append(all, fmt.Sprint(reply.Status, strings.NewReplacer(p.External, "", p.EndUser, "", p.User, "").Replace(reply.Raw)))
		}
		return all
	}
	want := answers(nowhere)
	for _, p := range s.Outside {
		for i, got := range answers(p) {
			if got != want[i] {
				s.t.Errorf("%s %v tells that it exists:\n%s\nand for what does not:\n%s", m.Procedure, subtreeRequests(m, p, s.Child)[i], got, want[i])
			}
		}
	}
}

// reads returns the answer to every read of the places inside.
func (s subtreeProof) reads(methods []*api.Method) map[string]string {
	answers := map[string]string{}
	for _, m := range methods {
		for _, p := range []Place{s.Top, s.Joined} {
			for _, request := range subtreeRequests(m, p, s.Child) {
				if asked := fmt.Sprint(m.Procedure, request); readsOnly(m) && answers[asked] == "" {
					answers[asked] = s.call(m, request).Is(200).Raw
				}
			}
		}
	}
	return answers
}

func TestNoMethodTakesAGroupsTokenOutsideItsSubtree(t *testing.T) {
	t.Parallel()
	for mode, start := range map[string]func(testing.TB, ...Option) *Weir{"CASCADING": Embedded, "INDEPENDENT": Shared} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			w := start(t)
			s := subtreeProof{NewTeam(w, mode), t, w}
			var open []*api.Method
			before := s.versions()
			for _, m := range everyMethod(t, w) {
				switch _, proven := subtreeCases[string(m.Descriptor.Name())]; {
				case proven != (m.Confinement != api.Refused):
					t.Errorf("%s must have both a confinement in edge/api/routes.go and an entry in subtreeCases, or neither", m.Procedure)
				case proven:
					open = append(open, m)
					s.isAbsent(m)
				default:
					for _, call := range callsOf(m, M{"user_id": s.Top.User, "slug": Model}) {
						call(s.Lead).Is(403)
					}
				}
			}
			equal(t, "the documents after every call about the outside", s.versions(), before)
			equal(t, "a leak in /metrics", s.Leak(s.Lead.Get("/metrics").Raw, ""), "")
			if strings.Contains(s.Lead.Get("/metrics").Raw, "weir_settlements_total") {
				t.Error("/metrics has the replica's own series")
			}

			// A sum can hide a mark, but it moves when the outside does.
			quiet := s.reads(open)
			s.Use(s.Outside[:4]...)
			w.Reserve(s.Outside[1].Secret, 50)
			w.Key(w.Group(Under(s.Outside[0].Group)), M{"user_id": s.Top.User})
			for asked, answer := range s.reads(open) {
				equal(t, asked+" after traffic outside", answer, quiet[asked])
			}
			s.Lead.Get("/v1/rate-limits/usage").Has("total.requests", 3, "total.denials", 3)
			if s.Leak(w.Get("/v1/rate-limits/usage").Raw, "") == "" {
				t.Error("the operator sees no mark either")
			}

			// A case that is refused everywhere would prove nothing, and one that succeeds inside must stay there.
			const marked = "SELECT count(*) + sum(version) FROM documents WHERE body LIKE '%" + Mark + "%' OR id = $1"
			before = w.Number(marked, s.Top.Group)
			for _, m := range open {
				if mode == "CASCADING" && !readsOnly(m) {
					p, own := s.NewChild(), s.Child
					if strings.Contains(m.Procedure, "Move") {
						own = s.NewChild()
					}
					for _, request := range subtreeRequests(m, p, own) {
						s.call(m, request).Is(200)
					}
				}
			}
			equal(t, "the top group and the documents outside, after every write inside", w.Number(marked, s.Top.Group), before)
		})
	}
}
