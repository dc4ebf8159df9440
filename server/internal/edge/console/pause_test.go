package console_test

import (
	"net/http"
	"testing"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

func TestEachPageCanPauseAndResumeItsSubject(t *testing.T) {
	w := embedded(t)
	group := w.Group(st.Policy(nil, st.M{"end_user_limits": st.List(st.RPM(50))}))
	key, v := w.Key(group, st.M{"user_id": "ann"}), signedIn(w.Client)
	asEve := st.M{"end_user": "eve", "dry_run": true}
	for _, path := range []string{"/group?id=" + group, "/key?id=" + prefixOf(key), "/user?id=ann", "/end-user?id=eve&group=" + group} {
		paused := v.open(path).follow("Pause").submit().saved().shows("h1", "paused")
		w.Admit(key, 0, asEve).Is(http.StatusForbidden, "error.code", "disabled")
		paused.follow("Resume").submit().saved()
		w.Admit(key, 0, asEve).Is(http.StatusOK)
	}
	v.open("/end-user/edit?id=eve&group=" + group).submit().saved()
	w.Admit(key, 0, asEve).Is(http.StatusOK, "requests.limit", 50)

	w.Patch(group, st.M{"disabled": true}, st.Policy(nil, st.M{"schedule": st.List(st.M{"cron": "* * * * *", "limits": st.List(st.Budget("DAY", "0"))})}))
	v.open("/group?id="+group).shows(".gauge.full", "$0.00 of $0.00").hides("NaN")
	v.open("/group/edit?id="+group).submit().saved().shows("h1", "paused")
	v.open("/key?id="+prefixOf(key)).shows("aside", "Paused with")
	v.open("/groups").shows(".tree", "paused")
}

func TestGroupsAndKeysMoveByExternalID(t *testing.T) {
	w := embedded(t)
	parent, group := w.Group(st.M{"metadata": st.M{"external_entity_id": "reseller"}}), w.Group()
	prefix, v := prefixOf(w.Key(group)), signedIn(w.Client)

	form := v.open("/group?id=" + group).follow("Move")
	form.submit("parent_group_id", group).refuses("parent_group_id", group, "Cannot be the group itself")
	form.submit("parent_group_id", "reseller").saved()
	w.Get(st.Groups+"/"+group).Has("hierarchy.parent_group_id", parent)
	v.open("/audit").shows("tbody tr:first-child .changes", "→ reseller")
	v.open("/group/move?id="+group).submit("parent_group_id", "").saved()
	w.Get(st.Groups+"/"+group).Has("hierarchy.parent_group_id", nil)

	v.open("/key?id="+prefix).follow("Move").submit("group_id", "reseller").saved()
	w.Get(st.Groups + "/" + parent + "/api_keys/" + prefix)
}
