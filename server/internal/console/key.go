package console

import (
	"cmp"
	"strings"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/warning"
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
	return page{template: template, Title: title, Section: "/groups", Crumbs: append(v.trail(key.GroupId), v.keyLink(key.Prefix))}
}

func showKey(v *visit, key *weirv1.Key) error {
	expiry := "Never"
	if key.ExpiresAt != nil {
		expiry = stamp(key.ExpiresAt)
	}
	s := &scope{
		Kind: "Key", Policy: v.policyView(key.Policy, ""),
		Edit: address("/key/edit", "id", key.Prefix), Remove: link{"Revoke key", address("/key/revoke", "id", key.Prefix)},
		Facts: facts("Prefix", key.Prefix, "Models", cmp.Or(strings.Join(key.Models, ", "), "All of its group's"), "Expires", expiry, "Created", stamp(key.CreatedAt)),
	}
	s.Warnings = warning.In(v.workspace).Key(key)
	if v.keyRow(key).Expired {
		s.Layer = "expired"
	}
	if key.UserId != nil {
		s.Facts = append(s.Facts, fact{"User", v.linkTo("user", *key.UserId, "")})
	}
	s.Actions = []link{{"Rotate", address("/key/rotate", "id", key.Prefix)}, {"Move", address("/key/move", "id", key.Prefix)}, {"Edit", s.Edit}}
	s.addPause(key.GetDisabled(), "/key", "id", key.Prefix)
	v.notePauseAbove(s, key.GroupId)
	return v.showScope(page{Title: v.keyLink(key.Prefix).Text, Section: "/groups", Crumbs: v.trail(key.GroupId)}, s, filter{"key": key.Prefix}, "model")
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
