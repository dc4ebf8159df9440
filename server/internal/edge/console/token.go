package console

import (
	"net/http"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

var tokensTrail = []link{{"Tokens", "/tokens"}}

// tokenRow is a token with its group named. Own says that the session has signed in with it.
type tokenRow struct {
	*weirv1.Token
	Group link
	Own   bool
}

func listTokens(v *visit) error {
	found, err := call[*weirv1.ListTokensResponse](v, rpc.WorkspaceServiceListTokensProcedure, &weirv1.ListTokensRequest{Cursor: v.query("cursor")})
	if err != nil {
		return err
	}
	tokens := listing[tokenRow]{Pager: v.paging("cursor", found.Pagination)}
	for _, token := range found.Items {
		tokens.Rows = append(tokens.Rows, tokenRow{token, v.groupLink(token.GetGroupId()), token.Id == v.principal.Actor})
	}
	return v.render(page{template: "tokens", Title: "Tokens", Section: "/tokens", Data: tokens})
}

var scopeWords = map[string]string{
	"read":     "look at configuration, limits and traffic",
	"manage":   "change configuration, mint tokens and read the audit log",
	"admit":    "admit and settle requests, as a gateway does",
	"delegate": "with admit, name a group and a user in place of a key",
}

func mintToken(v *visit) error {
	var scopes []fact
	for _, name := range auth.ScopeNames {
		if v.principal.Group == "" || auth.ParseScope(name)&auth.GroupScopes != 0 {
			scopes = append(scopes, fact{name, link{Text: scopeWords[name]}})
		}
	}
	p, problem := page{template: "token-form", Title: "Mint a token", Section: "/tokens", Crumbs: tokensTrail}, ""
	if v.r.Method != http.MethodPost {
		v.inputs = map[string]string{"group": v.typedGroup(v.principal.Group)}
	} else if minted, err := v.createToken(); err != nil {
		p.status, problem = v.api.Explain(v.ctx, err)
	} else {
		return v.render(page{template: "secret", Title: "Copy the token now", Section: "/tokens", Crumbs: tokensTrail, Data: link{minted.Token, "/tokens"}})
	}
	p.Data = map[string]any{"Inputs": v.inputs, "Scopes": scopes, "Problem": problem, "Confined": v.principal.Group != ""}
	return v.render(p)
}

func (v *visit) createToken() (*weirv1.CreateTokenResponse, error) {
	request := &weirv1.CreateTokenRequest{Name: v.inputs["name"]}
	request.Scopes = slices.DeleteFunc(slices.Clone(auth.ScopeNames), func(name string) bool { return v.inputs[name] == "" })
	if name := strings.TrimSpace(v.inputs["group"]); name != "" {
		// A name that is no group's must not make a token for the whole workspace.
		request.GroupId = new(v.groupOrText(name))
	}
	return call[*weirv1.CreateTokenResponse](v, rpc.WorkspaceServiceCreateTokenProcedure, request)
}

func revokeToken(v *visit) error {
	token, err := v.token(v.query("id"))
	if err != nil {
		return err
	}
	c := confirmation{
		page: page{Title: "Revoke " + token.Name + "?", Section: "/tokens", Crumbs: tokensTrail}, Submit: "Revoke token", Back: "/tokens",
		Warning: "Whatever uses it is refused from now on, and its sessions end. This cannot be undone.",
	}
	if token.Id == v.principal.Actor {
		c.Warning += " You are signed in with it."
	}
	return confirm(v, c, func() error {
		_, err := call[*weirv1.RevokeTokenResponse](v, rpc.WorkspaceServiceRevokeTokenProcedure, &weirv1.RevokeTokenRequest{TokenId: token.Id})
		return v.done(err, "token-revoked", "/tokens")
	})
}

func (v *visit) token(id string) (*weirv1.Token, error) {
	request := &weirv1.ListTokensRequest{Limit: new(int32(1000))}
	for more := true; more; {
		found, err := call[*weirv1.ListTokensResponse](v, rpc.WorkspaceServiceListTokensProcedure, request)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(found.Items, func(token *weirv1.Token) bool { return token.Id == id }); i >= 0 {
			return found.Items[i], nil
		}
		request.Cursor, more = found.Pagination.GetCursor(), found.Pagination.GetHasMore()
	}
	return nil, fault.Missing("id", "token")
}
