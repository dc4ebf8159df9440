package catalog

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"slices"
	"unicode/utf8"

	"github.com/tidwall/btree"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// MinSecret is the fewest characters in an operator's token or a webhook secret.
const MinSecret = 16

func (w *Workspace) setSpec(spec *weirv1.Workspace, st state) error {
	w.Spec, w.state = spec, st
	return nil
}

// WithoutSecret returns a copy of a workspace that is safe to show to a reader.
func WithoutSecret(spec *weirv1.Workspace) *weirv1.Workspace {
	shown := proto.CloneOf(spec)
	shown.WebhookSecret = nil
	return shown
}

// ListWorkspaces returns a page of workspaces, oldest first.
func (s *Snapshot) ListWorkspaces(page Page) ([]*weirv1.Workspace, *weirv1.Pagination) {
	var inOrder btree.Map[string, *Workspace]
	for w := range s.Workspaces() {
		if w.Position == 0 {
			// Its document cannot be read.
			inOrder.Set(positionKey(0)+w.ID, w)
		} else {
			inOrder.Set(positionKey(w.Position), w)
		}
	}
	return paged(&inOrder, "", page, func(w *Workspace) *weirv1.Workspace { return WithoutSecret(w.Spec) })
}

// Bootstrap makes the default workspace if it is missing. If the operator has no token, it mints
// one and returns it. A new installation gets this release's format.
func (c *Catalog) Bootstrap(ctx context.Context) (minted string, err error) {
	err = c.write(ctx, operator, func(tx *Tx) error {
		if tx.Err() != nil {
			// The replica starts all the same, and what it cannot read may be the operator's token.
			return nil
		}
		if tx.stamp.Version == 1 {
			if err := tx.putFormat(false); err != nil {
				return err
			}
		}
		if tx.Spec == nil {
			if err := tx.createWorkspace(DefaultWorkspace); err != nil {
				return err
			}
		}
		if c.OperatorToken != "" {
			return nil
		}
		for token := range valuesWithPrefix(&tx.tokens, "") {
			if token.Operator {
				return nil
			}
		}
		st := tx.newState()
		minted = NewToken()
		st.Operator, st.Hash = true, storedHash(minted)
		return tx.put("create", tokenKind, operator.Actor, &weirv1.Token{Id: operator.Actor, Name: operator.Actor, CreatedAt: tx.Time()}, st)
	})
	return minted, err
}

// CreateWorkspace makes a workspace, with a token that has every scope.
func (c *Catalog) CreateWorkspace(ctx context.Context, actor, name string) (*weirv1.CreateWorkspaceResponse, error) {
	if err := fault.RequiredText("name", name); err != nil {
		return nil, err
	}
	created := &weirv1.CreateWorkspaceResponse{Id: "ws_" + randomText(14), Name: name}
	return created, c.Update(ctx, &auth.Principal{Workspace: created.Id, Actor: actor}, func(tx *Tx) error {
		for other := range tx.draft.Workspaces() {
			if other.Spec.GetName() == name {
				return fault.Taken("name", name)
			}
		}
		if err := tx.createWorkspace(name); err != nil {
			return err
		}
		// During an upgrade it has those that the older replicas know.
		scopes := slices.DeleteFunc(slices.Clone(auth.ScopeNames), func(name string) bool { return tx.format == 1 && !format1.has("scopes", name) })
		token, err := tx.CreateToken(&weirv1.CreateTokenRequest{Name: "first", Scopes: scopes})
		created.Token = token.GetToken()
		return err
	})
}

func newWebhookSecret() *string { return new("whsec_" + randomText(secretLength)) }

func (tx *Tx) createWorkspace(name string) error {
	spec := &weirv1.Workspace{Id: tx.ID, Name: name, CreatedAt: tx.Time(), WebhookSecret: newWebhookSecret()}
	return tx.put("create", workspaceKind, tx.ID, spec, tx.newState())
}

// UpdateWorkspace changes the workspace's settings.
func (tx *Tx) UpdateWorkspace(request *weirv1.UpdateWorkspaceRequest) (*weirv1.Workspace, error) {
	spec, err := patched(tx.Spec, request, "billing_webhook_url", "alert_webhook_url", "webhook_secret", "public_key")
	if err != nil {
		return nil, err
	}
	spec.BillingWebhookUrl, spec.AlertWebhookUrl, spec.PublicKey = orUnset(spec.BillingWebhookUrl), orUnset(spec.AlertWebhookUrl), orUnset(spec.PublicKey)
	if spec.GetWebhookSecret() == "" {
		spec.WebhookSecret = newWebhookSecret()
	}
	if utf8.RuneCountInString(*spec.WebhookSecret) < MinSecret {
		return nil, fault.Field("webhook_secret", "must have at least %d characters", MinSecret)
	}
	if key, err := base64.StdEncoding.DecodeString(spec.GetPublicKey()); spec.PublicKey != nil && (err != nil || len(key) != ed25519.PublicKeySize) {
		return nil, fault.Field("public_key", "must be the 32 bytes of an Ed25519 public key, in base64")
	}
	err = fault.First(
		fault.Text("webhook_secret", *spec.WebhookSecret),
		policy.CheckURL("billing_webhook_url", spec.GetBillingWebhookUrl()),
		policy.CheckURL("alert_webhook_url", spec.GetAlertWebhookUrl()))
	if err != nil {
		return nil, err
	}
	return spec, tx.put("update", workspaceKind, tx.ID, spec, tx.state)
}

// CheckSignature checks a key registration's base64 signature of its body, if the workspace has a
// public key.
func (w *Workspace) CheckSignature(body []byte, signature string) error {
	if w.Spec.PublicKey == nil {
		return nil
	}
	key, _ := base64.StdEncoding.DecodeString(*w.Spec.PublicKey)
	if decoded, err := base64.StdEncoding.DecodeString(signature); err != nil || !ed25519.Verify(key, body, decoded) {
		refusal := fault.Field("X-Baseten-Signature", "must hold the base64 Ed25519 signature of the request's body")
		refusal.Code = "invalid_signature"
		return refusal
	}
	return nil
}
