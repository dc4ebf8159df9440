package main

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

const preface = `<!-- "make generate" writes this page from the OpenAPI document. To change it, edit the comments in proto/. -->

# Routes

This page lists every REST route, and the names of its fields. Required fields are bold, and an object's type follows its name.
The [OpenAPI document](../server/internal/edge/api/openapi.json), which a server also gives at ` + "`/openapi.json`" + `, says what each field
means. [The API](api.md) explains tokens, JSON, paging and errors.

`

// page is the route reference as far as it has been written.
type page struct {
	bytes.Buffer
	schemas schemas
	// linked has the objects that the page refers to.
	linked map[string]*schema
}

// reference returns the manual's page of routes.
func reference(doc *document) []byte {
	p := &page{schemas: doc.Components.Schemas, linked: map[string]*schema{}}
	p.WriteString(preface)
	var contents []string
	for _, group := range doc.Tags {
		contents = append(contents, link(group.Name+" routes", group.Name))
	}
	fmt.Fprintf(p, "%s · %s\n", strings.Join(contents, " · "), link("Objects", "Objects"))
	for _, group := range doc.Tags {
		fmt.Fprintf(p, "\n## %s routes\n", group.Name)
		for _, path := range doc.Paths {
			for _, method := range *path.value {
				if slices.Contains(method.value.Tags, group.Name) {
					p.writeRoute(strings.ToUpper(method.name)+" "+path.name, method.value)
				}
			}
		}
	}
	p.writeObjects()
	return p.Bytes()
}

func link(heading, text string) string {
	return fmt.Sprintf("[%s](#%s)", text, strings.ReplaceAll(strings.ToLower(heading), " ", "-"))
}

func (p *page) writeRoute(route string, op *operation) {
	fmt.Fprintf(p, "\n**`%s`** (%s). %s\n\n", route, op.ID, op.Description)
	item := func(label string, words ...string) {
		if len(words) > 0 {
			fmt.Fprintf(p, "- %s: %s\n", label, strings.Join(words, ", "))
		}
	}
	item("Needs", needs(op))
	places := map[string][]string{}
	for _, parameter := range op.Parameters {
		places[parameter.In] = append(places[parameter.In], p.field(parameter.Name, parameter.Schema))
	}
	item("Header", places["header"]...)
	item("Query", places["query"]...)
	if op.Body != nil {
		unlisted := append(places["path"], "`update_mask`")
		fields := slices.DeleteFunc(p.fields(p.resolve(op.Body.Content[jsonType].Schema)), func(f string) bool { return slices.Contains(unlisted, f) })
		item("Body, up to "+strings.Replace(humanize.IBytes(uint64(op.Body.MaxBytes)), ".0", "", 1), fields...)
	}
	switch reply := op.Responses[http.StatusOK].Content[jsonType].Schema; {
	case reply == nil || reply.Ref == "":
	case strings.HasSuffix(reply.Ref, "Response"):
		item("Reply", p.fields(p.resolve(reply))...)
	case strings.HasSuffix(reply.Ref, warningsSuffix):
		item("Reply", p.typeOf(reply), "with any [`warnings`](api.md#warnings)")
	default:
		item("Reply", p.typeOf(reply))
	}
}

func needs(op *operation) string {
	var scopes []string
	for _, way := range op.Security {
		if scope := way[workspaceToken]; scope != nil {
			scopes = append(scopes, "`"+scope[0]+"`")
		} else if way[operatorToken] != nil {
			return "the operator's token"
		} else {
			return "a customer's key or JWT"
		}
	}
	if scopes != nil && !op.GroupTokens {
		return strings.Join(scopes, " or ") + " on the whole workspace"
	}
	return cmp.Or(strings.Join(scopes, " or "), "no token")
}

func (p *page) resolve(s *schema) *schema { return p.schemas[strings.TrimPrefix(s.Ref, schemaPath)] }

func (p *page) fields(object *schema) (fields []string) {
	for _, property := range object.Properties {
		field := p.field(property.name, property.value)
		// Only a request's schema is closed.
		if name := "`" + property.name + "`"; object.Others == false && slices.Contains(object.Required, property.name) {
			field = "**" + name + "**" + strings.TrimPrefix(field, name)
		}
		fields = append(fields, field)
	}
	return fields
}

func (p *page) field(name string, s *schema) string {
	if kind := p.typeOf(s); kind != "" {
		return "`" + name + "` (" + kind + ")"
	}
	return "`" + name + "`"
}

// typeOf names the object or enum that a schema holds, or returns "".
func (p *page) typeOf(s *schema) string {
	many := func(container string, inner *schema) string {
		if kind := p.typeOf(inner); kind != "" {
			return container + " of " + kind
		}
		return container
	}
	switch values, isMap := s.Others.(*schema); {
	case s.AnyOf != nil:
		return p.typeOf(s.AnyOf[0])
	case s.Items != nil:
		return many("list", s.Items)
	case isMap:
		return many("map", values)
	case s.Ref == "":
		return ""
	}
	// One entry stands for all of a message's schemas. It is the one for requests, which knows the required fields.
	name := strings.TrimSuffix(strings.TrimSuffix(strings.TrimPrefix(s.Ref, schemaPath), inputSuffix), warningsSuffix)
	if p.linked[name] == nil {
		p.linked[name] = cmp.Or(p.schemas[name+inputSuffix], p.schemas[name], p.resolve(s))
		// This links the objects inside it.
		p.fields(p.linked[name])
	}
	return link(name, name)
}

func (p *page) writeObjects() {
	p.WriteString("\n## Objects\n\n")
	for _, name := range slices.Sorted(maps.Keys(p.linked)) {
		s := p.linked[name]
		label, words := "Fields", p.fields(s)
		for _, value := range s.Enum {
			label, words = "Values", append(words, "`"+value+"`")
		}
		// A description's first sentence begins with the name.
		first, _, _ := strings.Cut(strings.ReplaceAll(s.Description, "\n", " ")+" ", ". ")
		rest := strings.TrimRight(strings.TrimPrefix(first, name), " ")
		fmt.Fprintf(p, "- <a id=\"%s\"></a>**%s**%s. %s: %s\n", strings.ToLower(name), name, rest, label, strings.Join(words, ", "))
	}
}
