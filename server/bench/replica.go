package main

import (
	"context"
	"errors"

	weir "github.com/weir-limits/weir/sdk/go"
)

// replica is a server and its clients.
type replica struct {
	*child
	sdk  *weir.Client
	grpc *grpcConn
}

func startReplica(binary string, args []string) (r *replica, err error) {
	r = &replica{}
	if r.child, err = launch(binary, args, "WEIR_ADMIN_TOKEN="+token); err != nil {
		return nil, err
	}
	if r.sdk, err = weir.New(weir.Config{URL: "http://" + r.address, Token: token}); err == nil {
		r.grpc, err = dialGRPC(r.address)
	}
	if err != nil {
		return nil, errors.Join(err, r.stop())
	}
	return r, nil
}

func (r *replica) dryRun(ctx context.Context, secret string, endUser int) error {
	_, err := r.sdk.Admit(ctx, weir.Request{APIKey: secret, Model: model, InputTokens: 1, EndUser: endUserNames[endUser], DryRun: true})
	return err
}

func (r *replica) close() error {
	return errors.Join(r.sdk.Close(context.Background()), r.grpc.Close(), r.stop())
}
