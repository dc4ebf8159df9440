// Package pricelist reads the price lists that LiteLLM and models.dev publish. It turns each entry
// into a Price, and says what a Price cannot express. It stores nothing and fetches nothing.
package pricelist

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/textfile"
)

const (
	// MaxSize is the most bytes in a list.
	MaxSize = 16 << 20
	// MaxEntries is the most entries in a list.
	MaxEntries = 20_000
)

// The formats of a list.
const (
	LiteLLM   = "litellm"
	ModelsDev = "models.dev"
)

// List is a list that has been read.
type List struct {
	Format string
	// Entries is in the order of their names.
	Entries []*Entry
}

// Entry is what a list says about one model.
type Entry struct {
	// Slug is the list's name for the entry. Select may shorten it.
	Slug, Provider string
	// Source is the price_source of the model's record.
	Source string
	// Price is nil if the entry cannot be imported. Its one note then says why.
	Price           *weirv1.Price
	MaxOutputTokens *int64
	Notes           []Note
}

var errTooLarge = &fault.Error{Kind: fault.TooLarge, Code: "body_too_large", Param: "price_list", Message: fmt.Sprintf("The list must be at most %d MiB.", MaxSize>>20)}

// ReadText returns the text of a file in any Unicode encoding. It reads little more than MaxSize.
func ReadText(file io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > MaxSize {
		return "", errTooLarge
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", malformed("The list cannot be read at %v", err)
	}
	return string(text), nil
}

func malformed(format string, args ...any) error {
	return &fault.Error{Kind: fault.Invalid, Code: "invalid_argument", Param: "price_list", Message: fmt.Sprintf(format, args...)}
}

// Parse reads a list of either format. One malformed entry refuses the whole list, with a fault that
// names the entry.
func Parse(text string) (*List, error) {
	if len(text) > MaxSize {
		return nil, errTooLarge
	}
	top, err := parseJSON(strings.TrimPrefix(text, "\ufeff"))
	if err != nil {
		return nil, err
	}
	// models.dev's catalog.json has the content of its api.json under "providers".
	if providers := top.peek("providers"); len(top.members) <= 2 && providers.anyHas("models") {
		top = providers
	}
	list := &List{}
	switch {
	case top.anyHas("litellm_provider", "input_cost_per_token", "output_cost_per_token", "tiered_pricing"):
		list.Format, err = LiteLLM, list.readLiteLLM(top)
	case top.anyHas("models"):
		list.Format, err = ModelsDev, list.readModelsDev(top)
	default:
		err = malformed("This is neither LiteLLM's model_prices_and_context_window.json nor models.dev's api.json.")
	}
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(list.Entries, bySlug)
	return list, nil
}

func bySlug(a, b *Entry) int { return strings.Compare(a.Slug, b.Slug) }

// add reads the entry that is a member of an object.
func (l *List) add(slug string, holder object, name string, read func(*Entry, object)) error {
	if len(l.Entries) == MaxEntries {
		return malformed("The list must have at most %d entries.", MaxEntries)
	}
	if err := fault.First(fault.RequiredText("its name", name), fault.Text("its name", slug)); err != nil {
		return malformed("The entry %s is malformed: %v", quote(slug), err)
	}
	entry, fields := &Entry{Slug: slug}, holder.entry(name)
	if read(entry, fields); *fields.problem != "" {
		return malformed("The entry %s is malformed: %s.", quote(slug), *fields.problem)
	}
	l.Entries = append(l.Entries, entry)
	return nil
}

// quote shows a name in a message, or the start of a very long one.
func quote(name string) string { return fmt.Sprintf("%.255q", name) }

func sorted[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
