package console_test

import (
	"context"
	"fmt"
	"testing"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// plantTenThousandGroups creates a root, "Tenant-0", with 9,999 children.
func plantTenThousandGroups(w *st.Weir) {
	directory := w.Servers[0].API.Catalog
	operator, _ := directory.Authenticate(st.Token)
	hierarchy := &weirv1.GroupHierarchy{}
	// Small writes stay within the time that one may take, even on a busy machine.
	for from := 0; from < 10_000; from += 250 {
		err := directory.Update(context.Background(), operator, func(tx *catalog.Tx) error {
			for i := from; i < from+250; i++ {
				g, err := tx.CreateGroup(&weirv1.CreateGroupRequest{
					Metadata: &weirv1.GroupMetadata{ExternalEntityId: fmt.Sprint("Tenant-", i)}, Models: []*weirv1.ModelConfig{{Slug: "m"}}, Hierarchy: hierarchy,
				})
				if err != nil {
					return err
				}
				if i == 0 {
					hierarchy = &weirv1.GroupHierarchy{ParentGroupId: new(g.ID())}
				}
			}
			return nil
		})
		if err != nil {
			w.T.Fatal(err)
		}
	}
}

func TestTreeOfTenThousandGroupsStaysSmallAndSearchable(t *testing.T) {
	w := embedded(t)
	plantTenThousandGroups(w)
	v := signedIn(w.Client)
	tree := v.open("/groups").shows("main", "10,000 groups")
	children := tree.follow("Show all 9,999 subgroups →").follow("Next").shows(".tree", "Tenant-101", "Tenant-200", "Page 2 of 100")
	for _, page := range []*screen{tree, children, tree.follow("Tenant-0"), v.open("/groups?q=tenant&page=999").shows(".tree", "Tenant-9999")} {
		if len(page.body) > 150<<10 {
			t.Errorf("%s has %d bytes", page.address(), len(page.body))
		}
	}
	found := v.open("/groups?q=NANT-9876").shows(".tree", "in Tenant-0").follow("Tenant-9876")
	prefix := prefixOf(found.follow("Mint key").submit().text("#secret"))
	v.open("/groups?q="+prefix).shows("tbody", prefix, "Tenant-9876")
	v.open("/groups?q=absent").shows(".empty", "Nothing matches")
}

func BenchmarkTreeOfTenThousandGroups(b *testing.B) {
	w := st.Embedded(b)
	plantTenThousandGroups(w)
	v := signedIn(w.Client)
	for name, path := range map[string]string{
		"tree": "/groups", "search": "/groups?q=tenant", "root": "/group?id=" + w.Get(st.Groups).Text("items.0.id"),
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				v.open(path)
			}
		})
	}
}
