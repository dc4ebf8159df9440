package weir_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

func TestAGroupAndAUserTakeThePlaceOfAKey(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	w.Call("PATCH", "/v1/gateway/users/ann", `{"disabled": true}`, &struct{}{})
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token})
	request := weir.Request{Group: "tenant", UserID: "bob", Model: "acme/chat", InputTokens: 100}
	_, err := client.Admit(t.Context(), request)
	must(t, err)
	if access, err := client.GroupAccess(t.Context(), "tenant", "bob"); err != nil || !access.Allows("acme/chat") {
		t.Errorf("got %+v and %v", access, err)
	}
	request.UserID = "ann"
	_, err = client.Admit(t.Context(), request)
	for _, err := range []error{err, client.ScreenGroup(t.Context(), "tenant", "ann", "")} {
		if denied, ok := errors.AsType[*weir.DeniedError](err); !ok || denied.Code != "disabled" {
			t.Errorf("got %v", err)
		}
	}
	wantUsed(t, w, 1, 100, 1)
}

func TestADeadlineInTheQueueIsADenialEvenWhenFailingOpen(t *testing.T) {
	for _, unbatched := range []bool{false, true} {
		w := weirtest.New(t, `{"limits": [{"type": "REQUEST", "unit": "MINUTE", "threshold": 1}], "algorithm": "LEAKY_BUCKET", "on_exceed": "QUEUE"}`, "")
		client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, FailOpen: true, DisableBatching: unbatched})
		_, err := client.Admit(t.Context(), estimate(w))
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		if got := outcome(client.Admit(ctx, estimate(w))); got["code"] != "rpm_limit" {
			t.Errorf("unbatched=%v: got %v", unbatched, got)
		}
	}
}

func TestWhatCannotBeEncodedIsRejectedByName(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	client := newClient(t, weir.Config{URL: w.URL, Token: w.Token, FailOpen: true})
	for param, request := range map[string]weir.Request{
		"end_user": {APIKey: w.Key, Model: "acme/chat", EndUser: "\xff"},
		"model":    {APIKey: w.Key, Model: strings.Repeat("m", 1<<20)},
	} {
		if got := outcome(client.Admit(t.Context(), request)); got["param"] != param {
			t.Errorf("got %v, want a rejection of %s", got, param)
		}
	}
	for _, metadata := range []map[string]any{{"a": "\xff"}, {"a": t}, {"a": strings.Repeat("a", 1<<20)}} {
		_, err := client.Settle(t.Context(), "reservation", weir.Usage{}, metadata)
		if got := outcome(weir.Admission{}, err); got["param"] != "metadata" {
			t.Errorf("got %v, want a rejection of metadata", got)
		}
	}
}

func TestAllWalksEveryPage(t *testing.T) {
	w := weirtest.New(t, roomy, "")
	want := []string{"tenant", "a", "b", "c", "d"}
	for _, id := range want[1:] {
		w.Call("POST", "/v1/gateway/groups", `{"metadata": {"external_entity_id": "`+id+`"}, "hierarchy": {}, "models": [{"slug": "m"}]}`, new(any))
	}
	groups := weir.Service(newClient(t, weir.Config{URL: w.URL, Token: w.Token}), weirv1connect.NewGroupServiceClient)
	request := &weirv1.ListGroupsRequest{Limit: new(int32(2))}
	var got []string
	for group, err := range weir.All(t.Context(), groups.ListGroups, request) {
		must(t, err)
		got = append(got, group.GetMetadata().GetExternalEntityId())
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) || request.Cursor != "" {
		t.Errorf("got %v, and the request's cursor is %q", got, request.Cursor)
	}
}

func TestABadConfigurationIsRefused(t *testing.T) {
	t.Setenv("WEIR_TOKEN", "")
	for field, config := range map[string]weir.Config{
		"WEIR_URL":    {URL: "localhost:8080", Token: "t"},
		"WEIR_TOKEN":  {},
		"Token":       {Token: "a\nb"},
		"MaxInFlight": {Token: "t", MaxInFlight: -1},
	} {
		if _, err := weir.New(config); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("got %v, want an error that names %s", err, field)
		}
	}
}
