package policyfile

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/width"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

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

// fold normalises a name: it ignores letter case, full-width letters, and the underscores, hyphens or spaces
// between words.
func fold(name string) string { return separators.Replace(strings.ToLower(width.Fold.String(name))) }

// meaning returns the field that a name stands for, or the name itself if it is unknown.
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
		// Letters in the wrong order, or a part of the name, count as half an edit.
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
