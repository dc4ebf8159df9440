package cli

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

const (
	defaultURL  = "http://127.0.0.1:8080"
	callTimeout = 2 * time.Minute
	pageSize    = 1000
	// completionTimeout keeps a server that is down from freezing a shell.
	completionTimeout = 10 * time.Second
)

// client is what a command has once its flags are read: the server's services, and its output.
type client struct {
	url, token string
	printer
	web *http.Client
	// ceiling is set once a call has broken the ceiling rule.
	ceiling *weirv1.Ceiling

	admission  rpc.AdmissionServiceClient
	analytics  rpc.AnalyticsServiceClient
	audit      rpc.AuditServiceClient
	billing    rpc.BillingServiceClient
	config     rpc.ConfigServiceClient
	counters   rpc.CounterServiceClient
	endUsers   rpc.EndUserServiceClient
	grants     rpc.GrantServiceClient
	groups     rpc.GroupServiceClient
	keys       rpc.KeyServiceClient
	models     rpc.ModelServiceClient
	prices     rpc.PriceServiceClient
	providers  rpc.IdentityProviderServiceClient
	users      rpc.UserServiceClient
	workspaces rpc.WorkspaceServiceClient
}

// attach gives a command, and those under it, the flags of a client.
func (c *client) attach(command *cobra.Command) *cobra.Command {
	flags := command.PersistentFlags()
	flags.StringVar(&c.url, "url", "", "the server; the default is WEIR_URL, or "+defaultURL)
	flags.StringVar(&c.token, "token", "", "a workspace token; the default is WEIR_TOKEN, which other users cannot see")
	c.addJSONFlag(flags)
	return command
}

// run makes a RunE that is connected when it starts.
func (c *client) run(work func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		c.command = command
		if err := c.connect(); err != nil {
			return err
		}
		if err := work(command.Context(), args); err != nil {
			return withCeiling(c.inFlags(err), c.ceiling)
		}
		return nil
	}
}

var tokenForm = regexp.MustCompile(`^[^\x00-\x1f\x7f]+$`)

// connect makes the clients. Every call is a POST, so that no argument ends up in a URL.
func (c *client) connect() error {
	base := strings.TrimRight(strings.TrimSpace(cmp.Or(c.url, os.Getenv("WEIR_URL"), defaultURL)), "/")
	if parsed, err := url.Parse(base); err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Host == "" {
		return fail(exitUsage, "--url or WEIR_URL must be an http or https URL, such as %s.", defaultURL)
	}
	token := strings.TrimSpace(cmp.Or(c.token, os.Getenv("WEIR_TOKEN")))
	if !tokenForm.MatchString(token) {
		return fail(exitDenied, "Set WEIR_TOKEN to a workspace token.")
	}
	signIn := connect.WithInterceptors(connect.UnaryInterceptorFunc(func(next connect.UnaryFunc) connect.UnaryFunc {
		return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
			request.Header().Set("Authorization", "Bearer "+token)
			response, err := next(ctx, request)
			if err == nil {
				c.warnOf(response.Any())
			} else if ceiling := detailOf(err).GetCeiling(); ceiling != nil {
				c.ceiling = ceiling
			}
			return response, err
		}
	}))
	web := &http.Client{Timeout: callTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	c.web, c.token, c.audit = web, token, rpc.NewAuditServiceClient(web, base, signIn)
	c.analytics, c.config = rpc.NewAnalyticsServiceClient(web, base, signIn), rpc.NewConfigServiceClient(web, base, signIn)
	c.billing, c.grants = rpc.NewBillingServiceClient(web, base, signIn), rpc.NewGrantServiceClient(web, base, signIn)
	c.counters, c.groups = rpc.NewCounterServiceClient(web, base, signIn), rpc.NewGroupServiceClient(web, base, signIn)
	c.users, c.endUsers = rpc.NewUserServiceClient(web, base, signIn), rpc.NewEndUserServiceClient(web, base, signIn)
	c.models, c.prices = rpc.NewModelServiceClient(web, base, signIn), rpc.NewPriceServiceClient(web, base, signIn)
	c.providers, c.admission = rpc.NewIdentityProviderServiceClient(web, base, signIn), rpc.NewAdmissionServiceClient(web, base, signIn)
	c.keys, c.workspaces = rpc.NewKeyServiceClient(web, base, signIn), rpc.NewWorkspaceServiceClient(web, base, signIn)
	return nil
}

type page[T any] interface {
	GetItems() []T
	GetPagination() *weirv1.Pagination
}

// everyPage calls a list until it ends. cursor is the request's.
func everyPage[T, Req any, Res page[T]](ctx context.Context, list func(context.Context, *Req) (Res, error), request *Req, cursor *string) (all []T, err error) {
	for {
		reply, err := list(ctx, request)
		if err != nil {
			return nil, err
		}
		all, *cursor = append(all, reply.GetItems()...), reply.GetPagination().GetCursor()
		if !reply.GetPagination().GetHasMore() {
			return all, nil
		}
	}
}

// refusedField returns the path of the field that the server refused, and why. The path is empty
// for any other error.
func refusedField(err error) (param, message string) {
	detail := detailOf(err)
	return detail.GetParam(), detail.GetMessage()
}

// detailOf returns what the server has said of an error, or nil.
func detailOf(err error) *weirv1.ErrorDetail {
	if remote, ok := errors.AsType[*connect.Error](err); ok {
		for _, attached := range remote.Details() {
			value, _ := attached.Value()
			if detail, ok := value.(*weirv1.ErrorDetail); ok {
				return detail
			}
		}
	}
	return nil
}

func showHelp(command *cobra.Command, _ []string) error { return command.Help() }

func oneOf(command *cobra.Command, flag string, values ...string) {
	_ = command.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

// ifGiven returns a flag's value only if the command line has the flag.
func ifGiven(command *cobra.Command, flag string) *string {
	if !command.Flags().Changed(flag) {
		return nil
	}
	return new(command.Flag(flag).Value.String())
}
