package catalog

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

// A Comparer lists the values that differ between two specs, either of which may be nil.
type Comparer func(before, after proto.Message) []*weirv1.FieldChange

// AuditLog returns a page of a workspace's changes, newest first. A view's page can be short, and still have more after it.
func (c *Catalog) AuditLog(ctx context.Context, w *Workspace, request *weirv1.ListAuditEntriesRequest, compare Comparer) (*weirv1.ListAuditEntriesResponse, error) {
	page, err := ParsePage(request.Limit, request.Cursor)
	if err := fault.First(err, fault.Text("kind", request.Kind), checkDocumentID(request.Id), fault.Text("actor", request.Actor)); err != nil {
		return nil, err
	}
	position := int64(math.MaxInt64)
	if page.After != "" {
		if position, err = strconv.ParseInt(page.After, 10, 64); err != nil {
			return nil, ErrCursor
		}
	}
	response := &weirv1.ListAuditEntriesResponse{Pagination: Continue("")}
	most, scanned, errFull := page.Size, 0, errors.New("the page is full")
	if w.Top != "" {
		most = maxAuditScan
	}
	if w.auditedActor(request.Actor) != request.Actor {
		return response, nil
	}
	err = c.DB.Report(ctx, w.ID, func(rows *sql.Rows) error {
		if scanned++; len(response.Items) == page.Size || scanned > most {
			response.Pagination = Continue(strconv.FormatInt(position, 10))
			return errFull
		}
		entry := &weirv1.AuditEntry{}
		var at int64
		var spec, before []byte
		if err := rows.Scan(&position, &at, &entry.Actor, &entry.Action, &entry.Kind, &entry.Id, &spec, &before); err != nil {
			return err
		}
		if spec = w.auditedSpec(entry.Kind, entry.Id, spec); spec == nil {
			return nil
		}
		entry.Actor = w.auditedActor(entry.Actor)
		entry.Time, response.Items = timestamppb.New(time.UnixMilli(at)), append(response.Items, entry)
		if before != nil {
			before = w.auditedSpec(entry.Kind, entry.Id, before)
		}
		return describe(entry, before, spec, compare)
	}, c.queries.Get("audit_page"), w.ID, position, request.Kind, request.Id, request.Actor, most+1)
	if errors.Is(err, errFull) {
		return response, nil
	}
	return response, fault.Down("database", err)
}

var specTypes = map[string]proto.Message{
	workspaceKind: &weirv1.Workspace{}, tokenKind: &weirv1.Token{}, groupKind: &weirv1.Group{}, keyKind: &weirv1.Key{},
	endUserKind: &weirv1.EndUser{}, userKind: &weirv1.User{}, modelKind: &weirv1.Model{}, grantKind: &weirv1.Grant{},
	providerKind: &weirv1.IdentityProvider{},
}

// describe gives an entry its stored specs and their difference. before is nil if there was none, or it may not be seen.
func describe(entry *weirv1.AuditEntry, before, after []byte, compare Comparer) (err error) {
	var old, next proto.Message
	if entry.Spec, next, err = specAsREST(entry.Kind, after); err == nil && before != nil {
		entry.Before, old, err = specAsREST(entry.Kind, before)
	}
	switch {
	case next == nil:
	case entry.Action == "delete" || entry.Action == "revoke":
		entry.Changes = compare(next, nil)
	case old != nil || entry.Action == "create" || entry.Action == "import":
		entry.Changes = compare(old, next)
	}
	return err
}

// specAsREST turns a stored spec into the JSON of the REST routes. One that a newer Weir wrote may have
// to stay as it is, and then has no message.
func specAsREST(kind string, stored []byte) (_ *structpb.Struct, spec proto.Message, _ error) {
	if empty := specTypes[kind]; empty != nil {
		if read := proto.Clone(empty); protojson.Unmarshal(stored, read) == nil {
			spec, stored = read, wirejson.Append(nil, read)
		}
	}
	shown := &structpb.Struct{}
	return shown, spec, shown.UnmarshalJSON(stored)
}

// checkDocumentID allows for an end user's id, which follows its group's and a slash.
func checkDocumentID(id string) error {
	group, rest, _ := strings.Cut(id, "/")
	return fault.First(fault.Text("id", group), fault.Text("id", rest))
}
