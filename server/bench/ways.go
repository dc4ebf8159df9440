package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	weir "github.com/weir-limits/weir/sdk/go"
)

// lease outlasts the benchmark, so that no reservation expires in it.
const lease = 2 * time.Hour

// way is how a scenario makes one decision. It fails if the decision is wrong.
type way func(ctx context.Context, in *installation, r *replica, c call, into *tally) error

func (in *installation) request(c call) weir.Request {
	return weir.Request{APIKey: in.secrets[c.key], Model: model, InputTokens: c.input, MaxOutputTokens: c.output, EndUser: endUserNames[c.endUser], Lease: lease}
}

func sdkAdmit(ctx context.Context, in *installation, r *replica, c call, into *tally) error {
	_, err := r.sdk.Admit(ctx, in.request(c))
	if !in.policy.denies(c.key) {
		into.reserved(c)
		return err
	}
	if denial, ok := errors.AsType[*weir.DeniedError](err); ok && denial.GetLayer() == layers[keyLayer] && denial.GetCounter() == counterNames[requests] {
		return nil
	}
	return errors.Join(errors.New("a key whose rpm is spent was not denied for that"), err)
}

func sdkCycle(ctx context.Context, in *installation, r *replica, c call, into *tally) error {
	admission, err := r.sdk.Admit(ctx, in.request(c))
	if err == nil {
		_, err = r.sdk.Settle(ctx, admission.Reservation, weir.Usage{InputTokens: c.input, OutputTokens: c.used()}, nil)
	}
	into.settled(c)
	return err
}

// slowCycle admits a call, and settles its caller's oldest one if that has run for two seconds.
func slowCycle() way {
	type running struct {
		call
		reservation string
		since       time.Time
	}
	var byCaller sync.Map
	return func(ctx context.Context, in *installation, r *replica, c call, into *tally) error {
		admission, err := r.sdk.Admit(ctx, in.request(c))
		if into.reserved(c); err != nil {
			return err
		}
		found, _ := byCaller.LoadOrStore(into, new([]running))
		queue := found.(*[]running)
		*queue = append(*queue, running{c, admission.Reservation, time.Now()})
		if oldest := (*queue)[0]; time.Since(oldest.since) >= 2*time.Second {
			_, err = r.sdk.Settle(ctx, oldest.reservation, weir.Usage{InputTokens: oldest.input, OutputTokens: oldest.used()}, nil)
			*queue = (*queue)[1:]
			into.settledLater(oldest.call)
		}
		return err
	}
}

func grpcAdmit(ctx context.Context, in *installation, r *replica, c call, into *tally) error {
	return r.grpc.admit(ctx, in.secrets[c.key], c, into)
}

// grpcConn is a connection of grpc-go, the client of every unary scenario.
type grpcConn struct{ *grpc.ClientConn }

func dialGRPC(address string) (*grpcConn, error) {
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	return &grpcConn{conn}, err
}

// bearer sends the workspace token.
type bearer map[string]string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return b, nil
}

func (bearer) RequireTransportSecurity() bool { return false }

var withToken = grpc.PerRPCCredentials(bearer{"authorization": "Bearer " + token})

func (g *grpcConn) admit(ctx context.Context, secret string, c call, into *tally) error {
	request := &weirv1.AdmitRequest{ApiKey: secret, Model: model, InputTokens: c.input, MaxOutputTokens: &c.output,
		EndUser: endUserNames[c.endUser], RequestId: strconv.FormatUint(rand.Uint64(), 36), LeaseSeconds: int64(lease.Seconds())}
	var response weirv1.AdmitResponse
	err := g.Invoke(ctx, weirv1connect.AdmissionServiceAdmitProcedure, request, &response, withToken)
	if into.reserved(c); err == nil && !response.Allowed {
		err = errors.New("a call was denied")
	}
	return err
}
