package api

import (
	"context"
	"net/url"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
)

const (
	hidden = "…"
	// longestPlainStep is the longest part of a URL's path that is taken to be a name, and not a secret.
	longestPlainStep = 15
)

func (a *API) listAuditEntries(ctx context.Context, request *weirv1.ListAuditEntriesRequest) (*weirv1.ListAuditEntriesResponse, error) {
	w, err := a.recentWorkspace(ctx)
	if err != nil {
		return nil, err
	}
	response, err := a.Catalog.AuditLog(ctx, w, request, func(before, after proto.Message) []*weirv1.FieldChange {
		return reconcile.Difference(before, after, "id", "prefix", "created_at")
	})
	for _, entry := range response.GetItems() {
		hideSecrets("", structpb.NewStructValue(entry.Spec))
		hideSecrets("", structpb.NewStructValue(entry.Before))
		for _, change := range entry.Changes {
			for _, text := range []*string{change.Before, change.After} {
				if text != nil {
					*text = withoutSecret(change.Field, *text)
				}
			}
		}
	}
	return response, err
}

func hideSecrets(name string, value *structpb.Value) {
	if text, ok := value.Kind.(*structpb.Value_StringValue); ok {
		text.StringValue = withoutSecret(name, text.StringValue)
	}
	for name, field := range value.GetStructValue().GetFields() {
		hideSecrets(name, field)
	}
	for _, item := range value.GetListValue().GetValues() {
		hideSecrets(name, item)
	}
}

// withoutSecret returns a field's text without what may be a credential. Receivers of webhooks put theirs in a URL's
// user, in its query, or in a long part of its path.
func withoutSecret(field, text string) string {
	if strings.HasSuffix(field, "_secret") && text != "" && text != "true" {
		return hidden
	}
	if !strings.HasSuffix(field, "_url") || text == "" {
		return text
	}
	parsed, err := url.Parse(text)
	if err != nil {
		return hidden
	}
	steps := strings.Split(parsed.EscapedPath(), "/")
	for i, step := range steps {
		if len(step) > longestPlainStep {
			steps[i] = hidden
		}
	}
	if text = parsed.Scheme + "://"; parsed.User != nil {
		text += hidden + "@"
	}
	if text += parsed.Host + strings.Join(steps, "/"); parsed.RawQuery != "" {
		text += "?" + hidden
	}
	return text
}
