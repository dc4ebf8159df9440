package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"

	"connectrpc.com/connect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// idleVariable makes this program the baseline: a Connect handler that allows every Admit at once.
const idleVariable = "WEIR_BENCH_IDLE"

func serveIdle() error {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Protocols: new(http.Protocols), HTTP2: &http.HTTP2Config{MaxConcurrentStreams: 2000},
		Handler: connect.NewUnaryHandlerSimple(weirv1connect.AdmissionServiceAdmitProcedure,
			func(context.Context, *weirv1.AdmitRequest) (*weirv1.AdmitResponse, error) {
				return &weirv1.AdmitResponse{Allowed: true}, nil
			}, connect.WithCompressMinBytes(1<<20))}
	server.Protocols.SetUnencryptedHTTP2(true)
	fmt.Println(greeting + socket.Addr().String())
	return server.Serve(socket)
}

func idle(context.Context, string) (*target, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	// It collects garbage as seldom as Weir does, so that only the work differs.
	server, err := launch(self, nil, idleVariable+"=1", "GOGC=800")
	if err != nil {
		return nil, err
	}
	conn, err := dialGRPC(server.address)
	return &target{
		servers: []int32{server.pid()},
		decide: func(ctx context.Context, calls []call, into *tally) error {
			return conn.admit(ctx, token, calls[0], into)
		},
		// It has no counters.
		verify: func(context.Context, *tally) error { return nil },
		finish: func(*figures) error {
			// It has no handler for the signal, so it ends with an error.
			_ = server.stop()
			return conn.Close()
		},
	}, err
}
