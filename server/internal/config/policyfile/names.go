package policyfile

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/width"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// softBudget is the soft limit with the unit of the budget beside it.
const softBudget = "soft_budget_usd"

// shorthand has each short name of a limit, with the limit's type, unit and softness.
var shorthand = func() map[string]*weirv1.Limit {
	const cost = weirv1.LimitType_LIMIT_TYPE_COST
	hard := map[string]*weirv1.Limit{
		"concurrency":        {Type: weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST},
		"hourly_budget_usd":  {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_HOUR},
		"weekly_budget_usd":  {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_WEEK},
		"total_budget_usd":   {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_TOTAL},
		"daily_budget_usd":   {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_DAY},
		"monthly_budget_usd": {Type: cost, Unit: weirv1.LimitUnit_LIMIT_UNIT_MONTH},
	}
	// These are in the order of their enums, and make the names that denials give counters.
	for kind, counted := range []string{"r", "t", "it", "uit", "ot"} {
		for unit, per := range []string{"ps", "pm", "pd", "pmo", "ph", "pw", "_total"} {
			hard[counted+per] = &weirv1.Limit{Type: weirv1.LimitType(kind + 1), Unit: weirv1.LimitUnit(unit + 1)}
		}
	}
	all := maps.Clone(hard)
	for name, limit := range hard {
		all["soft_"+name] = &weirv1.Limit{Type: limit.Type, Unit: limit.Unit, Soft: true}
	}
	return all
}()

// LimitName returns the short name of a limit, such as "rpm" or "soft_daily_budget_usd".
func LimitName(limit *weirv1.Limit) string {
	for name, known := range shorthand {
		if known.Type == limit.Type && known.Unit == limit.Unit && known.Soft == limit.Soft {
			return name
		}
	}
	return fmt.Sprint(limit.Type, " ", limit.Unit)
}

// AmountField returns the field that holds a limit's size: usd or threshold.
func AmountField(limit *weirv1.Limit) protoreflect.FieldDescriptor {
	if limit.Type == weirv1.LimitType_LIMIT_TYPE_COST {
		return fieldOf(limit.ProtoReflect(), "usd")
	}
	return fieldOf(limit.ProtoReflect(), "threshold")
}

// IsInline reports whether a list of limits is written as shorthand directly in what holds it.
func IsInline(field protoreflect.FieldDescriptor) bool {
	return field.Name() == "limits" || field.Name() == "rate_limits" || field.Name() == "usage_limits"
}

// IsScalar reports whether each value of a field is written as one piece of text.
func IsScalar(field protoreflect.FieldDescriptor) bool {
	return field.Message() == nil || field.Message().FullName() == "google.protobuf.Timestamp"
}

// Keys returns a map's keys in order.
func Keys(entries protoreflect.Map) (keys []protoreflect.MapKey) {
	for key := range entries.Range {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	return keys
}

func fieldOf(m protoreflect.Message, name string) protoreflect.FieldDescriptor {
	return m.Descriptor().Fields().ByName(protoreflect.Name(name))
}

func isLimitList(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Message().Name() == "Limit"
}

// nameFields has the field that names each sort of entry. A list of such entries may be written as
// a mapping by name, and an entry with nothing but a name as that name.
var nameFields = map[protoreflect.Name]string{
	"ConfigGroup": "external_entity_id", "ConfigKey": "name", "ConfigEndUser": "end_user",
	"ModelConfig": "slug", "Model": "slug", "User": "user_id", "IdentityProvider": "name",
}

// nameFieldOf returns the field that names each entry of a list, if one does.
func nameFieldOf(list protoreflect.FieldDescriptor) string {
	if list.Message() == nil {
		return ""
	}
	return nameFields[list.Message().Name()]
}

// word is what a name means in a message.
type word struct {
	// name is the usual spelling.
	name string
	// field is a field's name in the API, a limit's short name, or one of the format's own words.
	field string
	// inPolicy marks a word of the message's policy, which may be written without "policy:".
	inPolicy bool
}

// otherWords has the names that each message takes beside those of its fields, with their meanings.
var otherWords = map[protoreflect.Name]map[string]string{
	"ConfigGroup": {
		"id": "external_entity_id", "external_id": "external_entity_id", "mode": "limit_enforcement",
		"groups": "groups", "children": "groups", "api_keys": "keys", "metadata": "metadata", "hierarchy": "hierarchy",
	},
	"ConfigKey":        {"user": "user_id"},
	"ConfigEndUser":    {"id": "end_user"},
	"User":             {"id": "user_id"},
	"Policy":           {"end_user_limit": "end_user_limits", "ip_limit": "ip_limits", "holidays": "holidays"},
	"Burst":            {"duration": "duration_seconds", "cooldown": "cooldown_seconds"},
	"Alerts":           {"webhook": "webhook_url"},
	"ScheduleEntry":    {"dates": "dates", "date": "dates"},
	"Price":            priceWords,
	"VariantPrice":     priceWords,
	"IdentityProvider": {"audience": "audiences"},
	"PriceVariant":     {"above": "above_input_tokens", "tier": "service_tier"},
}

// vocabulary has the words of a message by their folded spellings.
type vocabulary map[string]word

var limitWords = func() vocabulary {
	words := vocabulary{fold(softBudget): {name: softBudget, field: softBudget}}
	for name := range shorthand {
		words[fold(name)] = word{name: name, field: name}
	}
	return words
}()

var vocabularies = func() map[protoreflect.Name]vocabulary {
	all := map[protoreflect.Name]vocabulary{}
	addVocabulary(all, new(weirv1.Config).ProtoReflect().Descriptor())
	return all
}()

func addVocabulary(all map[protoreflect.Name]vocabulary, message protoreflect.MessageDescriptor) {
	words := vocabulary{}
	for i := range message.Fields().Len() {
		field := message.Fields().Get(i)
		if field.IsMap() && field.MapValue().Message() != nil {
			addVocabulary(all, field.MapValue().Message())
		} else if !field.IsMap() && !IsScalar(field) {
			addVocabulary(all, field.Message())
		}
		name := string(field.Name())
		words[fold(name)] = word{name: name, field: name}
		if IsInline(field) {
			maps.Copy(words, limitWords)
		}
		if name == "policy" {
			for folded, w := range all["Policy"] {
				words[folded] = word{w.name, w.field, true}
			}
		}
	}
	for name, field := range otherWords[message.Name()] {
		words[fold(name)] = word{name: name, field: field}
	}
	all[message.Name()] = words
}

func wordsOf(message proto.Message) vocabulary {
	return vocabularies[message.ProtoReflect().Descriptor().Name()]
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// fold makes names equal that differ only in letter case or width, or in what parts their words.
func fold(name string) string { return separators.Replace(strings.ToLower(width.Fold.String(name))) }

// meaning makes names equal that mean the same.
func (v vocabulary) meaning(name string) string {
	if w, ok := v[fold(name)]; ok {
		return w.field
	}
	return name
}

// nearest returns the usual spelling of the word that a name is most like.
func (v vocabulary) nearest(name string) string {
	var names []string
	for w := range maps.Values(v) {
		names = append(names, w.name)
	}
	return nearest(name, names)
}

// commonLimits win a tie with the many other limits that are one letter from a misspelling.
var commonLimits = []string{"rpm", "tpm", "monthly_budget_usd"}

func nearest(name string, names []string) string {
	name = fold(name[:min(len(name), 64)])
	letters := func(text string) []byte { return slices.Sorted(slices.Values([]byte(text))) }
	distance := func(candidate string) int {
		folded := fold(candidate)
		edits := 4 * levenshtein.ComputeDistance(name, folded)
		// Swapped letters are one slip, and so is stopping short.
		if slices.Equal(letters(name), letters(folded)) || len(name) > 3 && strings.Contains(folded, name) {
			edits = min(edits, 2)
		}
		if slices.Contains(commonLimits, candidate) {
			edits--
		}
		return edits
	}
	return slices.MinFunc(names, func(a, b string) int {
		return cmp.Or(distance(a)-distance(b), len(a)-len(b), strings.Compare(a, b))
	})
}
