package main

import (
	"context"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
)

// plant prices the model, and creates the tree and the keys.
func (in *installation) plant(ctx context.Context, r *replica) error {
	_, err := weir.Service(r.sdk, weirv1connect.NewModelServiceClient).PutModel(ctx, &weirv1.PutModelRequest{Slug: model,
		Price: &weirv1.Price{InputUsdPerMillion: fmt.Sprint(inputPrice / 1000), OutputUsdPerMillion: fmt.Sprint(outputPrice / 1000)}})
	group := func(layer, number int, parent *string, endUsers []*weirv1.Limit) *string {
		created, createErr := weir.Service(r.sdk, weirv1connect.NewGroupServiceClient).CreateGroup(ctx, &weirv1.CreateGroupRequest{
			Metadata:  &weirv1.GroupMetadata{ExternalEntityId: fmt.Sprint(layers[layer], number), Layer: &layers[layer]},
			Models:    []*weirv1.ModelConfig{{Slug: model}},
			Hierarchy: &weirv1.GroupHierarchy{LimitEnforcement: weirv1.LimitEnforcement_LIMIT_ENFORCEMENT_CASCADING, ParentGroupId: parent},
			Policy:    &weirv1.Policy{Limits: in.policy.limits(layer), EndUserLimits: endUsers},
		})
		if err == nil {
			err = createErr
		}
		return new(created.GetGroup().GetId())
	}
	org := group(orgLayer, 0, nil, in.policy.limits(endUserLayer))
	var groupIDs []*string
	for i := range groups {
		groupIDs = append(groupIDs, group(orgLayer+1, i, org, nil))
	}
	for i := range teams {
		in.teamIDs = append(in.teamIDs, *group(orgLayer+2, i, groupIDs[i%groups], nil))
	}
	if err != nil {
		return err
	}
	in.secrets = make([]string, in.keys)
	return each(in.keys, 4, func(key int) (err error) {
		in.secrets[key], err = in.mint(ctx, r, key)
		return err
	})
}

func (in *installation) mint(ctx context.Context, r *replica, key int) (secret string, err error) {
	created, err := weir.Service(r.sdk, weirv1connect.NewKeyServiceClient).CreateKey(ctx,
		&weirv1.CreateKeyRequest{GroupId: in.teamIDs[key%teams], Policy: in.policy.ofKey(key)})
	return created.GetApiKey(), err
}

// prime makes a dry run for every key, so that what a server does only once is not measured: compiling
// limits, and summing budgets from the ledger.
func (in *installation) prime(ctx context.Context, r *replica) error {
	return each(baseEndUsers, 256, func(endUser int) error {
		return r.dryRun(ctx, in.secrets[endUser%in.keys], endUser)
	})
}

// crowd opens the reservations that stay open.
func (in *installation) crowd(ctx context.Context, r *replica) error {
	if in.open == 0 || in.crowded {
		return nil
	}
	in.crowded = true
	return each(in.open, 512, func(n int) error {
		_, err := r.sdk.Admit(ctx, in.request(population{in.keys, baseEndUsers}.call(n%baseEndUsers)))
		return err
	})
}

// each calls work with every number below count, on some goroutines.
func each(count, goroutines int, work func(int) error) error {
	var next atomic.Int64
	var workers errgroup.Group
	for range goroutines {
		workers.Go(func() (err error) {
			for n := int(next.Add(1)); n <= count && err == nil; n = int(next.Add(1)) {
				err = work(n - 1)
			}
			return err
		})
	}
	return workers.Wait()
}
