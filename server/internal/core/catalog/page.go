package catalog

import (
	"encoding/base64"
	"strings"

	"github.com/tidwall/btree"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// Page asks for part of a list.
type Page struct {
	Size int
	// After is where the previous page ended, in the list's own terms. It is empty for the first.
	After string
}

const cursorMark = "w1:"

// ParsePage checks a list request's limit and cursor.
func ParsePage(limit *int32, cursor string) (Page, error) {
	page := Page{Size: 100}
	if limit != nil {
		page.Size = int(*limit)
		if err := fault.Range("limit", *limit, 1, 1000); err != nil {
			return page, err
		}
	}
	raw, err := base64.RawURLEncoding.DecodeString(cursor)
	after, marked := strings.CutPrefix(string(raw), cursorMark)
	if cursor != "" && (err != nil || !marked) {
		return page, ErrCursor
	}
	page.After = after
	return page, nil
}

// ErrCursor refuses a cursor that no page gave.
var ErrCursor error = fault.Field("cursor", "must be one that an earlier page returned")

// Continue returns the pagination of a page that ends at after, or of the last page if after is
// empty.
func Continue(after string) *weirv1.Pagination {
	if after == "" {
		return &weirv1.Pagination{}
	}
	return &weirv1.Pagination{HasMore: true, Cursor: new(base64.RawURLEncoding.EncodeToString([]byte(cursorMark + after)))}
}

// paged returns a page of the values under a prefix. show returns nil for one that is not listed.
func paged[V, T any](tree *btree.Map[string, V], prefix string, page Page, show func(V) *T) (items []*T, _ *weirv1.Pagination) {
	last := ""
	for name, value := range entriesAfter(tree, prefix, page.After) {
		item := show(value)
		if item == nil {
			continue
		}
		if len(items) == page.Size {
			return items, Continue(last)
		}
		items, last = append(items, item), name
	}
	return items, Continue("")
}
