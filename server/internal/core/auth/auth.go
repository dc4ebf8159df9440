// Package auth says who is calling and what they may do.
package auth

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// Scope is a set of permissions.
type Scope uint8

// The permissions.
const (
	Manage Scope = 1 << iota
	Admit
	Read
	// Delegate lets a token that has Admit name a group and a user in place of a key.
	Delegate
	// Operate is the operator's alone, and cannot be given to a token.
	Operate
)

// ScopeNames lists the scopes that a token can have, in the order of their bits.
var ScopeNames = []string{"manage", "admit", "read", "delegate"}

// ParseScope returns the scope with a name, or 0.
func ParseScope(name string) Scope {
	if i := slices.Index(ScopeNames, strings.ToLower(name)); i >= 0 {
		return 1 << i
	}
	return 0
}

// Names lists the token scopes in a set.
func (s Scope) Names() (names []string) {
	for i, name := range ScopeNames {
		if s&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// PersonPrefix begins the actor of someone who has signed in through a provider, so that no name can pass for a token.
const PersonPrefix = "person:"

// Principal is the holder of a workspace token, or a person in the console.
type Principal struct {
	Workspace string
	// Actor is the token's id, "operator", or PersonPrefix and a name.
	Actor  string
	Scopes Scope
	// Group, if set, is the id of the group whose subtree is all that the principal sees and manages.
	Group string
}

// Can reports whether the principal has any of the scopes.
func (p *Principal) Can(scopes Scope) bool { return p.Scopes&scopes != 0 }

// Require fails unless the principal has one of the scopes.
func (p *Principal) Require(scopes Scope) error {
	if p.Can(scopes) {
		return nil
	}
	message := "This needs a token with the " + strings.Join(scopes.Names(), " or ") + " scope."
	if scopes == Operate {
		message = "This needs the operator's token."
	}
	return &fault.Error{Kind: fault.Forbidden, Code: "missing_scope", Message: message}
}

// ErrInvalidToken is the answer to a missing, unknown or revoked workspace token.
var ErrInvalidToken error = &fault.Error{
	Kind:    fault.Unauthenticated,
	Code:    "invalid_token",
	Message: `A valid workspace token is required, as "Authorization: Bearer TOKEN".`,
}

// GroupScopes has the scopes that a group's token can have.
const GroupScopes = Manage | Read

// ErrConfined refuses a group's token something that belongs to the whole workspace.
var ErrConfined = Confined("", "cannot do this, since it concerns the whole workspace")

// Confined refuses a group's token a change. The message continues a sentence that begins with the field,
// or without one, with the token.
func Confined(param, format string, args ...any) error {
	refusal := fault.Field(cmp.Or(param, "A group's token"), format, args...)
	refusal.Kind, refusal.Code, refusal.Param = fault.Forbidden, "group_token", param
	return refusal
}

// Credential returns the secret in an Authorization header of the scheme Bearer or Api-Key.
func Credential(header string) string {
	scheme, secret, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "Api-Key") {
		return ""
	}
	return strings.TrimSpace(secret)
}

type contextKey struct{}

// With returns a context that carries the principal.
func With(ctx context.Context, p *Principal) context.Context {
	return context.WithValue(ctx, contextKey{}, p)
}

// From returns the context's principal. Without one, it returns one that may do nothing.
func From(ctx context.Context) *Principal {
	if p, ok := ctx.Value(contextKey{}).(*Principal); ok {
		return p
	}
	return &Principal{}
}
