package console

import (
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// rateField is a field of a price, with its label and what it defaults to.
type rateField struct{ Name, Label, Default string }

var rateFields = []rateField{
	{"input_usd_per_million", "Input", ""},
	{"output_usd_per_million", "Output", ""},
	{"cached_input_usd_per_million", "Cached input", "As input"},
	{"cache_write_usd_per_million", "Cache write", "As input"},
	{"cache_write_1h_usd_per_million", "1 h cache write", "As cache write"},
	{"audio_input_usd_per_million", "Audio input", "As input"},
	{"audio_output_usd_per_million", "Audio output", "As output"},
	{"reasoning_usd_per_million", "Reasoning", "As output"},
	{"request_usd", "Each request", "0"},
}

// priceTable has a row for a price and for each of its variants, and a column for each rate or fee
// that any of them sets.
type priceTable struct {
	Columns []string
	Rows    []priceRow
}

type priceRow struct {
	When, Above string
	// Cells is empty where the row does not set the column's rate.
	Cells []string
	price interface {
		proto.Message
		GetFeesUsd() map[string]string
	}
}

func priceTableOf(price *weirv1.Price) *priceTable {
	if price == nil {
		return nil
	}
	t := &priceTable{Rows: []priceRow{{When: "Standard", price: price}}}
	fees := slices.Collect(maps.Keys(price.FeesUsd))
	for _, variant := range price.Variants {
		row := priceRow{When: "Standard", price: variant.Price}
		if variant.ServiceTier != nil {
			row.When = "Tier " + *variant.ServiceTier
		}
		if variant.AboveInputTokens != nil {
			row.Above = humanize.Comma(*variant.AboveInputTokens)
		}
		t.Rows, fees = append(t.Rows, row), slices.AppendSeq(fees, maps.Keys(variant.Price.GetFeesUsd()))
	}
	for _, rate := range rateFields {
		t.addColumn(rate.Label, func(row priceRow) string {
			m := row.price.ProtoReflect()
			return m.Get(m.Descriptor().Fields().ByName(protoreflect.Name(rate.Name))).String()
		})
	}
	slices.Sort(fees)
	for _, name := range slices.Compact(fees) {
		t.addColumn("Each "+name, func(row priceRow) string { return row.price.GetFeesUsd()[name] })
	}
	return t
}

func (t *priceTable) addColumn(label string, amount func(priceRow) string) {
	if !slices.ContainsFunc(t.Rows, func(row priceRow) bool { return amount(row) != "" }) {
		return
	}
	t.Columns = append(t.Columns, label)
	for i, row := range t.Rows {
		cell := amount(row)
		if cell != "" {
			cell = exactDollars(cell)
		}
		t.Rows[i].Cells = append(row.Cells, cell)
	}
}

// priceExtras says how many variants and fees a price has, as in "2 variants, 1 fee".
func priceExtras(price *weirv1.Price) string {
	var parts []string
	if n := len(price.GetVariants()); n > 0 {
		parts = append(parts, plural(n, "variant"))
	}
	if n := len(price.GetFeesUsd()); n > 0 {
		parts = append(parts, plural(n, "fee"))
	}
	return strings.Join(parts, ", ")
}
