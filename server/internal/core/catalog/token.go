package catalog

import (
	"crypto/subtle"
	"fmt"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

var operator = &auth.Principal{Workspace: DefaultWorkspace, Actor: "operator", Scopes: auth.Manage | auth.Admit | auth.Read | auth.Delegate | auth.Operate}

// Token is a workspace token.
type Token struct {
	Spec *weirv1.Token
	state
	workspace string
	// principal is nil if the token's document could not be read.
	principal *auth.Principal
}

func (d *draft) setToken(w *Workspace, spec *weirv1.Token, st state) error {
	token := &Token{spec, st, w.ID, &auth.Principal{Workspace: w.ID, Actor: spec.Id, Group: spec.GetGroupId()}}
	for _, name := range spec.Scopes {
		token.principal.Scopes |= auth.ParseScope(name)
	}
	if st.Operator {
		token.principal = operator
	}
	w.indexToken(token)
	setOrDelete(&d.tokens, string(st.Hash), token, st.live())
	return nil
}

func (w *Workspace) indexToken(token *Token) {
	setOrDelete(&w.tokens, positionKey(token.Position), token, token.live())
	if token.Spec.GroupId != nil {
		w.groupTokens.Set(token.Spec.Id, token)
	}
}

// Authenticate returns the holder of a workspace token. It does so in a workspace that has an error
// too, unless the token itself cannot be read.
func (c *Catalog) Authenticate(secret string) (*auth.Principal, error) {
	if secret == "" {
		return nil, auth.ErrInvalidToken
	}
	sum := hashOf(secret)
	if subtle.ConstantTimeCompare(sum[:], c.operatorHash[:]) == 1 {
		return operator, nil
	}
	snapshot := c.Snapshot()
	token, ok := snapshot.tokens.Get(string(sum[:]))
	if !ok {
		snapshot = c.Refresh()
		token, ok = snapshot.tokens.Get(string(sum[:]))
	}
	if !ok {
		return nil, fault.First(snapshot.err, auth.ErrInvalidToken)
	}
	if w := snapshot.Workspace(token.workspace); w.err != nil && w.flawed(tokenKind, token.Spec.Id) {
		return nil, w.err
	}
	if token.principal == nil || token.Operator && c.OperatorToken != "" {
		return nil, auth.ErrInvalidToken
	}
	return token.principal, nil
}

// ListTokens returns a page of tokens, oldest first. The operator's is not among them.
func (w *Workspace) ListTokens(page Page) ([]*weirv1.Token, *weirv1.Pagination) {
	return paged(&w.tokens, "", page, func(t *Token) *weirv1.Token {
		if t.Operator {
			return nil
		}
		return t.Spec
	})
}

// CreateToken mints a token.
func (tx *Tx) CreateToken(request *weirv1.CreateTokenRequest) (*weirv1.CreateTokenResponse, error) {
	if err := fault.RequiredText("name", request.Name); err != nil {
		return nil, err
	}
	var scopes auth.Scope
	for i, name := range request.Scopes {
		if scopes |= auth.ParseScope(name); auth.ParseScope(name) == 0 {
			return nil, fault.Field(fmt.Sprintf("scopes[%d]", i), "must be manage, admit, read or delegate")
		}
	}
	if scopes == 0 {
		return nil, fault.Field("scopes", "must name at least one of manage, admit, read and delegate")
	}
	if err := tx.checkTokenGroup(request.GroupId, scopes); err != nil {
		return nil, err
	}
	created := &weirv1.CreateTokenResponse{Id: "tok_" + randomText(14), Token: NewToken()}
	st := tx.newState()
	st.Hash = storedHash(created.Token)
	return created, tx.put("create", tokenKind, created.Id, &weirv1.Token{Id: created.Id, Name: request.Name, Scopes: scopes.Names(), CreatedAt: tx.Time(), GroupId: request.GroupId}, st)
}

func (tx *Tx) checkTokenGroup(id *string, scopes auth.Scope) error {
	switch {
	case id == nil:
		return nil
	case *id == "":
		// A script's unset variable must not make a token for the whole workspace.
		return fault.Field("group_id", "must not be empty; leave it out for a token of the whole workspace")
	case scopes&^auth.GroupScopes != 0:
		return fault.Field("scopes", "must be only manage and read for a group's token")
	}
	_, err := tx.Group(*id)
	return err
}

// RevokeToken ends a token for good.
func (tx *Tx) RevokeToken(id string) error {
	for token := range valuesWithPrefix(&tx.tokens, "") {
		if token.Spec.Id == id && !token.Operator {
			return tx.put("revoke", tokenKind, id, token.Spec, tx.deleted(token.state))
		}
	}
	return fault.Missing("token_id", "token")
}
