package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/redis/rueidis"
	"golang.org/x/sync/errgroup"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
)

// weirRun is one server on an installation, with its clients.
type weirRun struct {
	*installation
	server *child
	sdk    *weir.Client
	grpc   *grpcConn
	// settledBefore is the number of ledger rows that earlier runs left.
	settledBefore int64
}

// way is how a scenario makes one decision.
type way func(ctx context.Context, r *weirRun, c call, into *tally) error

func (l *lab) weir(s setup, decide way) func(context.Context) (*target, error) {
	return func(ctx context.Context) (*target, error) {
		in, err := l.installation(ctx, s)
		if err != nil {
			return nil, err
		}
		r := &weirRun{installation: in}
		if r.server, err = launch(l.binary, in.args, "WEIR_ADMIN_TOKEN="+token); err != nil {
			return nil, err
		}
		t := &target{server: r.server.pid(), verify: r.verify, finish: r.finish,
			decide: func(ctx context.Context, calls []call, into *tally) error { return decide(ctx, r, calls[0], into) }}
		if err = r.prepare(ctx); err == nil && in.redis != nil {
			t.redis, err = listener(rueidis.MustParseURL(in.redis.URL()).InitAddress[0])
		}
		if err != nil {
			return nil, errors.Join(err, r.server.stop())
		}
		return t, nil
	}
}

func (r *weirRun) prepare(ctx context.Context) (err error) {
	if r.sdk, err = weir.New(weir.Config{URL: "http://" + r.server.address, Token: token}); err != nil {
		return err
	}
	if r.grpc, err = dialGRPC(r.server.address); err != nil {
		return err
	}
	if r.secrets == nil {
		if err := r.plant(ctx); err != nil {
			return err
		}
		if err := r.crowd(ctx); err != nil {
			return err
		}
	}
	r.settledBefore, err = r.settled(ctx)
	return err
}

func limits(requests int64) []*weirv1.Limit {
	const minute = weirv1.LimitUnit_LIMIT_UNIT_MINUTE
	return []*weirv1.Limit{
		{Type: weirv1.LimitType_LIMIT_TYPE_REQUEST, Unit: minute, Threshold: &requests},
		{Type: weirv1.LimitType_LIMIT_TYPE_TOKEN, Unit: minute, Threshold: new(int64(tpm))},
	}
}

// plant creates the tree and the keys.
func (r *weirRun) plant(ctx context.Context) (err error) {
	group := func(layer string, number int, parent *string, endUsers []*weirv1.Limit) *string {
		created, createErr := weir.Service(r.sdk, weirv1connect.NewGroupServiceClient).CreateGroup(ctx, &weirv1.CreateGroupRequest{
			Metadata:  &weirv1.GroupMetadata{ExternalEntityId: fmt.Sprint(layer, number), Layer: &layer},
			Models:    []*weirv1.ModelConfig{{Slug: model}},
			Hierarchy: &weirv1.GroupHierarchy{LimitEnforcement: weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_CASCADING, ParentGroupId: parent},
			Policy:    &weirv1.Policy{Limits: limits(rpm), EndUserLimits: endUsers},
		})
		err = errors.Join(err, createErr)
		return new(created.GetGroup().GetId())
	}
	org := group("org", 0, nil, limits(rpm))
	var groupIDs, teamIDs []*string
	for i := range groups {
		groupIDs = append(groupIDs, group("group", i, org, nil))
	}
	for i := range teams {
		teamIDs = append(teamIDs, group("team", i, groupIDs[i%groups], nil))
	}
	keys, policy := weir.Service(r.sdk, weirv1connect.NewKeyServiceClient), &weirv1.Policy{Limits: limits(rpm)}
	if r.keyRPM > 0 {
		policy.Limits = limits(r.keyRPM)
	}
	for i := 0; i < r.keys && err == nil; i++ {
		var created *weirv1.CreateKeyResponse
		created, err = keys.CreateKey(ctx, &weirv1.CreateKeyRequest{GroupId: *teamIDs[i%teams], Policy: policy})
		r.secrets = append(r.secrets, created.GetApiKey())
	}
	return err
}

// crowd opens the reservations that stay open, and clears the counters that they were charged to.
func (r *weirRun) crowd(ctx context.Context) error {
	if r.open == 0 {
		return nil
	}
	var sent atomic.Int64
	var callers errgroup.Group
	for range 512 {
		callers.Go(func() (err error) {
			for n := sent.Add(1); n <= int64(r.open) && err == nil; n = sent.Add(1) {
				err = sdkAdmit(ctx, r, call{int(n) % (r.keys * endUsersPerKey), 300, 200}, &tally{})
			}
			return err
		})
	}
	return errors.Join(callers.Wait(), r.empty(ctx, &figures{}))
}

func (r *weirRun) settled(ctx context.Context) (rows int64, err error) {
	if r.settles {
		err = query(ctx, r.database, "SELECT count(*) FROM ledger WHERE status = 'settled'", &rows)
	}
	return rows, err
}

// verify reads the counters of the first end user, which is under the first scope of every layer.
func (r *weirRun) verify(ctx context.Context, told *tally) error {
	prefix, _, _ := strings.Cut(r.secrets[0], ".")
	page, err := weir.Service(r.sdk, weirv1connect.NewCounterServiceClient).ListCounters(ctx, &weirv1.ListCountersRequest{Key: prefix, EndUser: endUserNames[0]})
	if err != nil {
		return err
	}
	counted := &tally{}
	for _, counter := range page.Items {
		if layer := slices.Index(layers[:], counter.Layer); counter.Counter == "rpm" {
			counted.requests[layer] = counter.GetUsed()
		} else {
			counted.tokens[layer] = counter.GetUsed()
		}
	}
	if r.keyRPM > 0 {
		if counted.denied = told.denied; told.requests[0] != r.keyRPM {
			return fmt.Errorf("%d requests passed a limit of %d", told.requests[0], r.keyRPM)
		}
	}
	rows, err := r.settled(ctx)
	if err == nil && r.settles && rows-r.settledBefore != told.requests[0] {
		err = fmt.Errorf("the ledger has %d new rows for %d requests", rows-r.settledBefore, told.requests[0])
	}
	return errors.Join(err, compare(counted, told))
}

func (r *weirRun) finish(into *figures) error {
	ctx := context.Background()
	return errors.Join(r.sdk.Close(ctx), r.grpc.Close(), r.server.stop(), r.empty(ctx, into))
}
