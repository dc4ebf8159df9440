// Package api serves the RPCs, and the REST routes that are a view of them. A handler converts,
// calls the domain and converts back.
package api

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"connectrpc.com/grpcreflect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/report/analytics"
	"github.com/weir-limits/weir/server/internal/report/metrics"
	"github.com/weir-limits/weir/server/internal/report/simulate"
	"github.com/weir-limits/weir/server/internal/report/webhook"
)

// The most bytes in a request.
const (
	maxManagementBody = 1 << 20
	maxAdmissionBody  = bounds.MaxItemBytes
	maxBatchBody      = 4 << 20
)

// Config is the domain that the handlers call.
type Config struct {
	Catalog   *catalog.Catalog
	Admission *admission.Service
	Webhooks  *webhook.Service
	Metrics   *metrics.Metrics
	Analytics *analytics.Service
	Ledger    *ledger.Ledger
	// Simulations replays the ledger against proposals.
	Simulations *simulate.Service
	// MaxCalls bounds the calls in progress. Each KiB of a call's body counts as another.
	MaxCalls int
	Log      *slog.Logger
}

// API is every method of every service.
type API struct {
	Config
	methods     []*Method
	byProcedure map[string]*Method
	gate        gate
}

// Method is one RPC, with who may call it and its REST route.
type Method struct {
	// Procedure is the RPC's path, such as "/weir.v1.GroupService/GetGroup".
	Procedure  string
	Descriptor protoreflect.MethodDescriptor
	// Scopes has the scopes of which a caller needs one.
	Scopes auth.Scope
	// Route is a pattern such as "GET /v1/gateway/groups/{group_id}", or empty. Each wildcard names
	// a field of the request.
	Route string
	// PathFields names the fields that Route has in its path.
	PathFields []string
	// Confinement says whether a group's token may call it, and what then keeps it in the subtree.
	Confinement Confinement
	// MaxBody is the most bytes in a request.
	MaxBody int64
	// Signed says that the handler checks SignatureHeader against the raw body.
	Signed bool
	// Denies says that the reply can hold a denial, which REST sends as the response itself.
	Denies bool

	// workTime is how long it may work before the time for its reply begins.
	workTime time.Duration
	// keepsBody gives the handler the raw body.
	keepsBody bool

	newRequest func() proto.Message
	call       func(context.Context, proto.Message) (proto.Message, error)
	rpc        func() http.Handler
}

// New returns the API.
func New(config Config) *API {
	a := &API{Config: config, byProcedure: map[string]*Method{}}
	a.gate.places = int64(config.MaxCalls)
	a.addRoutes()
	return a
}

// Methods lists every method.
func (a *API) Methods() []*Method { return a.methods }

// add registers a handler. Its caller has been checked for a scope by the time that it runs.
func add[Req, Res any](a *API, procedure string, scopes auth.Scope, route string, handle func(context.Context, *Req) (*Res, error)) *Method {
	found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(strings.Replace(procedure[1:], "/", ".", 1)))
	if err != nil {
		panic(fmt.Sprintf("%s: %v", procedure, err))
	}
	m := &Method{Procedure: procedure, Descriptor: found.(protoreflect.MethodDescriptor), Scopes: scopes, Route: route, PathFields: wildcardsOf(route), MaxBody: maxManagementBody}
	if _, ok := any(new(Req)).(update); ok {
		handle = unmasking(m.PathFields, handle)
	}
	handle = contained(handle)
	if scopes != auth.Operate {
		handle = whileReadable(a, handle)
	}
	m.newRequest = func() proto.Message { return any(new(Req)).(proto.Message) }
	m.call = func(ctx context.Context, request proto.Message) (proto.Message, error) {
		response, err := handle(ctx, any(request).(*Req))
		return any(response).(proto.Message), err
	}
	m.rpc = func() http.Handler {
		return connect.NewUnaryHandlerSimple(procedure, func(ctx context.Context, request *Req) (*Res, error) {
			response, err := handle(ctx, request)
			if err != nil {
				return nil, a.rpcError(ctx, err)
			}
			return response, nil
		}, m.rpcOptions()...)
	}
	a.methods, a.byProcedure[procedure] = append(a.methods, m), m
	return m
}

type update interface {
	GetUpdateMask() *fieldmaskpb.FieldMask
}

// unmasking takes the fields that say what to update out of an update's mask. One that was made from a JSON
// body has every field of that body.
func unmasking[Req, Res any](names []string, handle func(context.Context, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (*Res, error) {
		if mask := any(request).(update).GetUpdateMask(); mask != nil {
			mask.Paths = slices.DeleteFunc(mask.Paths, func(path string) bool { return slices.Contains(names, path) })
		}
		return handle(ctx, request)
	}
}

// contained makes a handler's panic an internal error, which is logged and counted.
func contained[Req, Res any](handle func(context.Context, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (response *Res, err error) {
		err = guard.Catch(func() error {
			response, err = handle(ctx, request)
			return err
		})
		return response, err
	}
}

// whileReadable makes a handler refuse the callers of a workspace that this replica cannot read.
func whileReadable[Req, Res any](a *API, handle func(context.Context, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (*Res, error) {
		if _, err := workspaceIn(ctx, a.Catalog.Snapshot()); err != nil {
			return nil, err
		}
		return handle(ctx, request)
	}
}

// Call runs a method in this process, as the principal in ctx. Its errors are the domain's.
func Call[Res proto.Message](ctx context.Context, a *API, procedure string, request proto.Message) (response Res, err error) {
	m := a.byProcedure[procedure]
	if err := m.permit(auth.From(ctx)); err != nil {
		return response, err
	}
	reply, err := m.call(ctx, request)
	if err != nil {
		return response, err
	}
	return reply.(Res), nil
}

// Services lists the full names of the services.
func (a *API) Services() (names []string) {
	for _, m := range a.methods {
		if name := string(m.Descriptor.Parent().FullName()); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Mount adds the RPCs, reflection, the REST routes and their OpenAPI document to a mux.
func (a *API) Mount(mux *http.ServeMux) {
	for _, m := range a.methods {
		mux.Handle(m.Procedure, a.serveRPC(m))
		if m.Route != "" {
			mux.Handle(m.Route, a.serveREST(m))
		}
	}
	mux.HandleFunc("GET /openapi.json", serveDocument)
	mux.Handle("/v1/", a.noRoute(mux))
	// Without this, the mux would redirect a PUT or DELETE of the list to the model whose slug is empty.
	mux.Handle(modelsPath, a.noRoute(mux))
	reflector, bounded := grpcreflect.NewStaticReflector(append(a.Services(), "grpc.health.v1.Health")...), connect.WithReadMaxBytes(maxAdmissionBody)
	mux.Handle(a.anonymous(grpcreflect.NewHandlerV1(reflector, bounded)))
	mux.Handle(a.anonymous(grpcreflect.NewHandlerV1Alpha(reflector, bounded)))
}

// Authorize returns the holder of a request's token, if they have one of the scopes.
func (a *API) Authorize(r *http.Request, scopes auth.Scope) (*auth.Principal, error) {
	principal, err := a.Catalog.Authenticate(auth.Credential(r.Header.Get("Authorization")))
	if err != nil {
		return nil, err
	}
	return principal, principal.Require(scopes)
}

// workspace returns the caller's workspace with every write that has been acknowledged.
func (a *API) workspace(ctx context.Context) (*catalog.Workspace, error) {
	snapshot, err := a.Catalog.Sync()
	if err != nil {
		return nil, err
	}
	return workspaceIn(ctx, snapshot)
}

// recentWorkspace is workspace without a query of SQL: it has the writes that Redis has been told of.
func (a *API) recentWorkspace(ctx context.Context) (*catalog.Workspace, error) {
	return workspaceIn(ctx, a.Catalog.Refresh())
}

// workspaceIn returns the caller's workspace, or the view of their subtree, unless this replica cannot read it.
func workspaceIn(ctx context.Context, snapshot *catalog.Snapshot) (*catalog.Workspace, error) {
	w := snapshot.SeenBy(auth.From(ctx))
	return w, w.Err()
}

// reading makes a handler of a function of the caller's workspace.
func reading[Req, Res any](a *API, read func(*catalog.Workspace, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (*Res, error) {
		w, err := a.workspace(ctx)
		if err != nil {
			return nil, err
		}
		return read(w, request)
	}
}

// writing makes a handler of a write to the caller's workspace.
func writing[Req, Res any](a *API, write func(*catalog.Tx, *Req) (*Res, error)) func(context.Context, *Req) (*Res, error) {
	return func(ctx context.Context, request *Req) (response *Res, err error) {
		err = a.Catalog.Update(ctx, auth.From(ctx), func(tx *catalog.Tx) (err error) {
			response, err = write(tx, request)
			return err
		})
		return response, err
	}
}
