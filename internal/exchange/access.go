package exchange

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
)

// KeyHeaders are the headers that may hold a customer's key. None of them may go upstream.
var KeyHeaders = []string{"Authorization", "X-Api-Key", "Api-Key"}

// KeyIn returns the key in the first of [KeyHeaders] that has one.
func KeyIn(header http.Header) string {
	scheme, key, _ := strings.Cut(header.Get("Authorization"), " ")
	if key = strings.TrimSpace(key); key != "" && (strings.EqualFold(scheme, "Bearer") || strings.EqualFold(scheme, "Api-Key")) {
		return key
	}
	if key = header.Get("X-Api-Key"); key != "" {
		return key
	}
	return header.Get("Api-Key")
}

// Screen returns a denial if the caller would be refused whatever the body says, so that a large body need not be
// read. It ignores an outage, because Admit may fail open.
func (r *Route) Screen(ctx context.Context, client *weir.Client, caller Caller) (err error) {
	if r.CountsOnly {
		_, err = caller.Access(ctx, client)
	} else {
		err = caller.screen(ctx, client)
	}
	if _, outage := errors.AsType[*weir.OutageError](err); outage {
		return nil
	}
	return err
}

// Permit takes the place of [Request.Admit] on a route that only counts tokens. It checks that the key may call
// the model, and reserves nothing. Use the exchange only to get the body for the upstream.
func (c *Request) Permit(ctx context.Context, client *weir.Client, caller Caller) (*Exchange, error) {
	access, err := caller.Access(ctx, client)
	if err != nil {
		return nil, err
	}
	if !access.Allows(c.Model) {
		message := fmt.Sprintf("This API key may not call the model %.255q.", c.Model)
		return nil, &Refusal{Status: http.StatusForbidden, Code: "model_not_allowed", Param: "model", Message: message}
	}
	admission := weir.Admission{AdmitResponse: &weirv1.AdmitResponse{Allowed: true, Model: c.Model}}
	return &Exchange{Admission: admission, request: c}, nil
}
