package console

import (
	"encoding/json"
	"strings"

	"google.golang.org/protobuf/types/known/structpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// auditRow is a change with its actor and its subject named.
type auditRow struct {
	Entry          *weirv1.AuditEntry
	Actor, Subject link
	// Before and Stored are JSON. Brief says that the changes are few enough to show at once.
	Before, Stored string
	Brief          bool
}

func listAudit(v *visit) error {
	kind, kinds := v.choose("kind", "", "", "All", "group", "Groups", "key", "Keys", "user", "Users", "end_user", "End users", "grant", "Grants", "model", "Models", "token", "Tokens", "identity_provider", "Providers", "workspace", "Workspace")
	found, err := call[*weirv1.ListAuditEntriesResponse](v, rpc.AuditServiceListAuditEntriesProcedure,
		&weirv1.ListAuditEntriesRequest{Kind: kind, Actor: v.query("actor"), Cursor: v.query("cursor"), Limit: new(int32(50))})
	if err != nil {
		return err
	}
	tokens, err := call[*weirv1.ListTokensResponse](v, rpc.WorkspaceServiceListTokensProcedure, &weirv1.ListTokensRequest{Limit: new(int32(1000))})
	if err != nil {
		return err
	}
	entries := listing[auditRow]{Pager: v.paging("cursor", found.Pagination)}
	for _, entry := range found.Items {
		row := auditRow{Entry: entry, Actor: link{entry.Actor, v.here("actor", entry.Actor, "cursor", "")}, Subject: v.auditSubject(entry)}
		for _, token := range tokens.Items {
			if token.Id == entry.Actor {
				row.Actor.Text = token.Name
			}
		}
		for _, change := range entry.Changes {
			// A move reads better with the groups' names. The details still have their ids.
			if strings.HasSuffix(change.Field, "group_id") {
				change.Before, change.After = v.groupText(change.Before), v.groupText(change.After)
			}
		}
		row.Before, row.Stored = indented(entry.Before), indented(entry.Spec)
		row.Brief = len(entry.Changes) <= 12 && entry.Before != nil && entry.Action != "delete" && entry.Action != "revoke"
		entries.Rows = append(entries.Rows, row)
	}
	var chips []link
	if actor := v.query("actor"); actor != "" {
		chips = []link{{"By: " + actor, v.here("actor", "", "cursor", "")}}
	}
	return v.render(page{template: "audit", Title: "Audit log", Section: "/audit", Data: map[string]any{"Kinds": kinds, "Chips": chips, "Entries": entries}})
}

func (v *visit) groupText(id *string) *string {
	if id == nil {
		return nil
	}
	return new(v.groupLink(*id).Text)
}

func indented(spec *structpb.Struct) string {
	if spec == nil {
		return ""
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	// The template escapes the text, and doing so here too would garble it.
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	// What was read from JSON can be written as it.
	_ = encoder.Encode(spec.AsMap())
	return text.String()
}

func (v *visit) auditSubject(entry *weirv1.AuditEntry) link {
	field := func(name string) string { return entry.Spec.GetFields()[name].GetStringValue() }
	switch {
	case entry.Kind == "end_user" && field("end_user") != "":
		return v.linkTo(entry.Kind, field("end_user"), field("group_id"))
	case entry.Kind == "grant":
		return v.grantSubject(entry.Id)
	case (entry.Kind == "token" || entry.Kind == "workspace") && field("name") != "":
		return link{Text: field("name")}
	}
	return v.linkTo(entry.Kind, entry.Id, "")
}
