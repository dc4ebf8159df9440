package weir

import (
	"context"
	"iter"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// All iterates over the items of any list RPC, fetching pages as they are needed. An error is the
// last thing that it yields. The request is not changed.
//
//	for group, err := range weir.All(ctx, groups.ListGroups, &weirv1.ListGroupsRequest{}) {
func All[Item any, Query interface {
	proto.Message
	GetCursor() string
}, Page interface {
	GetItems() []Item
	GetPagination() *weirv1.Pagination
}](ctx context.Context, list func(context.Context, Query) (Page, error), request Query) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		query := request.ProtoReflect().New()
		proto.Merge(query.Interface(), request)
		for {
			page, err := list(ctx, query.Interface().(Query))
			if err != nil {
				var none Item
				yield(none, err)
				return
			}
			for _, item := range page.GetItems() {
				if !yield(item, nil) {
					return
				}
			}
			if !page.GetPagination().GetHasMore() {
				return
			}
			query.Set(query.Descriptor().Fields().ByName("cursor"), protoreflect.ValueOfString(page.GetPagination().GetCursor()))
		}
	}
}
