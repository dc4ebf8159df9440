package console

import (
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// filter narrows counters and analytics. Its names are those of the API's fields.
type filter map[string]string

var filterNames = []string{"group_id", "key", "user_id", "end_user", "model", "client_ip", "layer", "counter"}

// filter returns the one in the visit's address.
func (v *visit) filter() filter {
	f := filter{}
	for _, name := range filterNames {
		if value := v.query(name); value != "" {
			f[name] = value
		}
	}
	return f
}

// address returns a path with the filter in its query, and further names and values.
func (f filter) address(path string, more ...string) string {
	for name, value := range f {
		path = address(path, name, value)
	}
	return address(path, more...)
}

// filtered sets a request's filters.
func filtered[M proto.Message](f filter, request M) M {
	message := request.ProtoReflect()
	for name, value := range f {
		message.Set(message.Descriptor().Fields().ByName(protoreflect.Name(name)), protoreflect.ValueOfString(value))
	}
	return request
}

// chips shows each part of the visit's filter, with the address that removes it.
func (v *visit) chips() (chips []link) {
	labels := []string{"Group", "Key", "User", "End user", "Model", "Address", "Layer", "Counter"}
	for i, name := range filterNames {
		value := v.query(name)
		switch name {
		case "group_id":
			value = v.groupLink(value).Text
		case "key":
			value = v.keyLink(value).Text
		}
		if value != "" {
			chips = append(chips, link{labels[i] + ": " + value, v.here(name, "", "cursor", "")})
		}
	}
	return chips
}

// choice is one of a row of links of which one is current.
type choice struct {
	link
	Current bool
}

// choose reads a name from the address, and offers its values, which alternate with their labels.
func (v *visit) choose(name, fallback string, valuesAndLabels ...string) (chosen string, choices []choice) {
	chosen = fallback
	for pair := range slices.Chunk(valuesAndLabels, 2) {
		if pair[0] == v.query(name) {
			chosen = pair[0]
		}
	}
	for pair := range slices.Chunk(valuesAndLabels, 2) {
		choices = append(choices, choice{link{pair[1], v.here(name, pair[0], "cursor", "")}, pair[0] == chosen})
	}
	return chosen, choices
}

// period is the stretch of time that a page is about. It ends with the step that is in progress.
type period struct {
	Name       string
	Choices    []choice
	start, end time.Time
	step       time.Duration
}

const day = 24 * time.Hour

var periods = map[string]struct{ length, step time.Duration }{
	"1h":  {time.Hour, time.Minute},
	"6h":  {6 * time.Hour, 5 * time.Minute},
	"24h": {day, 30 * time.Minute},
	"7d":  {7 * day, 3 * time.Hour},
	"30d": {30 * day, day},
}

var periodLabels = []string{"1h", "1 h", "6h", "6 h", "24h", "24 h", "7d", "7 d", "30d", "30 d"}

func (v *visit) period() (p period) {
	p.Name, p.Choices = v.choose("range", "24h", periodLabels...)
	p.step = periods[p.Name].step
	p.end = v.api.Catalog.Now().Truncate(p.step).Add(p.step)
	p.start = p.end.Add(-periods[p.Name].length)
	return p
}

// paging leads from a page of one of the API's lists to the next, and back to the first.
func (v *visit) paging(name string, pagination *weirv1.Pagination) (p pager) {
	if v.query(name) != "" {
		p.First = v.here(name, "")
	}
	if pagination.GetHasMore() {
		p.Next = v.here(name, pagination.GetCursor())
	}
	return p
}

// pageOf returns the page of a list whose number is in the address.
func pageOf[T any](v *visit, all []T, noun string) (_ []T, p pager) {
	last := (len(all) + pageSize - 1) / pageSize
	number, _ := strconv.Atoi(v.query("page"))
	number = max(1, min(number, last))
	if number > 1 {
		p.Previous = v.here("page", strconv.Itoa(number-1))
	}
	if number < last {
		p.Next = v.here("page", strconv.Itoa(number+1))
	}
	p.Summary = "Page " + strconv.Itoa(number) + " of " + strconv.Itoa(last) + " · " + plural(len(all), noun)
	return all[(number-1)*pageSize : min(number*pageSize, len(all))], p
}

// pager leads to other pages of a list.
type pager struct{ Summary, First, Previous, Next string }

// listing is one page of a list.
type listing[T any] struct {
	Rows  []T
	Pager pager
}
