package console

import (
	"cmp"
	"strings"

	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/config/warning"
)

// withKey makes a handler of one that needs the key in the address.
func withKey(handle func(*visit, *weirv1.Key) error) func(*visit) error {
	return func(v *visit) error {
		known := v.workspace.AnyKey(v.query("id"))
		if known == nil || known.Revoked() {
			return fault.Missing("id", "key")
		}
		found, err := call[*weirv1.GetKeyResponse](v, rpc.KeyServiceGetKeyProcedure, &weirv1.GetKeyRequest{GroupId: known.Spec.GroupId, Prefix: known.Spec.Prefix})
		if err != nil {
			return err
		}
		return handle(v, found.Key)
	}
}

// underKey starts a page that lies below a key's.
func (v *visit) underKey(key *weirv1.Key, template, title string) page {
	return page{template: template, Title: title, Section: "/keys", Crumbs: append(v.trail(key.GroupId), v.keyLink(key.Prefix))}
}

// showKey shows any key that the workspace has had. A revoked one's page is only to be read.
func showKey(v *visit) error {
	known := v.workspace.AnyKey(v.query("id"))
	if known == nil {
		return fault.Missing("id", "key")
	}
	key := known.Spec
	expiry := "Never"
	if key.ExpiresAt != nil {
		expiry = stamp(key.ExpiresAt)
	}
	s := &scope{
		Kind: "Key", Policy: v.policyView(key.Policy, ""),
		Lapse: known.Lapse(v.api.Catalog.Now().UnixMilli()),
		Facts: facts("Prefix", key.Prefix, "Models", cmp.Or(strings.Join(key.Models, ", "), "All of its group's"), "Expires", expiry, "Created", stamp(key.CreatedAt)),
	}
	s.Facts = append(s.Facts, v.lastUse(key.Prefix))
	if key.UserId != nil {
		s.Facts = append(s.Facts, fact{"User", v.linkTo("user", *key.UserId, "")})
	}
	p, f := page{Title: keyName(key), Section: "/keys", Crumbs: v.trail(key.GroupId)}, filter{"key": key.Prefix}
	if known.Revoked() {
		s.Facts = append(s.Facts, facts("Revoked", stamp(timestamppb.New(known.RevokedAt())))...)
		return v.showScope(p, s, f, "model")
	}
	s.Warnings = warning.In(v.workspace).Key(key)
	s.Edit, s.Remove = address("/key/edit", "id", key.Prefix), link{"Revoke key", address("/key/revoke", "id", key.Prefix)}
	s.Actions = []link{{"Rotate", address("/key/rotate", "id", key.Prefix)}, {"Move", address("/key/move", "id", key.Prefix)}, {"Edit", s.Edit}}
	s.addPause(key.GetDisabled(), "/key", "id", key.Prefix)
	v.notePauseAbove(s, key.GroupId)
	return v.showScope(p, s, f, "model")
}

// lastUse is a fact that leaves the page usable while the ledger is out of reach.
func (v *visit) lastUse(prefix string) fact {
	found, err := call[*weirv1.SearchKeysResponse](v, rpc.KeyServiceSearchKeysProcedure, &weirv1.SearchKeysRequest{Query: prefix})
	switch {
	case err != nil || len(found.Items) == 0:
		return fact{"Last used", link{Text: "Not known just now"}}
	case found.Items[0].LastUsedAt == nil:
		return fact{"Last used", link{Text: "Never"}}
	}
	return fact{"Last used", link{v.ago(found.Items[0].LastUsedAt), address("/requests", "key", prefix)}}
}

func mintKey(v *visit) error {
	g, err := v.group(v.query("group"))
	if err != nil {
		return err
	}
	e := editor{page: page{template: "key-form", Title: "Mint a key", Section: "/groups", Crumbs: v.trail(g.Id)}, Submit: "Mint key", Back: v.groupLink(g.Id).URL, Creating: true}
	return edit(v, e, &weirv1.CreateKeyRequest{}, func(request *weirv1.CreateKeyRequest) error {
		request.GroupId = g.Id
		minted, err := call[*weirv1.CreateKeyResponse](v, rpc.KeyServiceCreateKeyProcedure, request)
		if err != nil {
			return err
		}
		return v.showSecret(g.Id, minted.Prefix, minted.ApiKey)
	})
}

// showSecret answers the POST itself, so the secret is in no address, cookie or cache.
func (v *visit) showSecret(group, prefix, secret string) error {
	return v.render(page{
		template: "secret", Title: "Copy the key now", Section: "/groups", Crumbs: v.trail(group),
		Data: link{secret, address("/key", "id", prefix)},
	})
}

func editKey(v *visit, key *weirv1.Key) error {
	e := editor{page: v.underKey(key, "key-form", "Edit key"), Submit: "Save changes", Back: v.keyLink(key.Prefix).URL}
	stored := &weirv1.UpdateKeyRequest{Name: key.Name, UserId: key.UserId, Models: key.Models, Policy: key.Policy, ExpiresAt: key.ExpiresAt}
	return edit(v, e, stored, func(request *weirv1.UpdateKeyRequest) error {
		request.GroupId, request.Prefix = key.GroupId, key.Prefix
		request.UpdateMask = &fieldmaskpb.FieldMask{Paths: []string{"name", "user_id", "models", "policy", "expires_at"}}
		_, err := call[*weirv1.UpdateKeyResponse](v, rpc.KeyServiceUpdateKeyProcedure, request)
		return v.done(err, "saved", e.Back)
	})
}

func rotateKey(v *visit, key *weirv1.Key) error {
	e := editor{page: v.underKey(key, "rotate-form", "Rotate key"), Submit: "Rotate key", Back: v.keyLink(key.Prefix).URL}
	return edit(v, e, &weirv1.RotateKeyRequest{}, func(request *weirv1.RotateKeyRequest) error {
		request.GroupId, request.Prefix = key.GroupId, key.Prefix
		rotated, err := call[*weirv1.RotateKeyResponse](v, rpc.KeyServiceRotateKeyProcedure, request)
		if err != nil {
			return err
		}
		return v.showSecret(key.GroupId, key.Prefix, rotated.ApiKey)
	})
}

func revokeKey(v *visit, key *weirv1.Key) error {
	self := v.keyLink(key.Prefix)
	return confirm(v, confirmation{
		page: v.underKey(key, "", "Revoke "+self.Text+"?"), Submit: "Revoke key", Back: self.URL,
		Warning: "Its requests are refused from now on. This cannot be undone. Requests in progress still settle.",
	}, func() error {
		_, err := call[*weirv1.RevokeKeyResponse](v, rpc.KeyServiceRevokeKeyProcedure, &weirv1.RevokeKeyRequest{GroupId: key.GroupId, Prefix: key.Prefix})
		return v.done(err, "revoked", v.groupLink(key.GroupId).URL)
	})
}
