package main

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/edge/api"
)

// describe returns the document. files must have the protos' comments.
func describe(files *protoregistry.Files) (*document, error) {
	detail, err := files.FindDescriptorByName("weir.v1.ErrorDetail")
	if err != nil {
		return nil, err
	}
	doc := newDocument(detail.(protoreflect.MessageDescriptor))
	for _, m := range api.New(api.Config{}).Methods() {
		if m.Route == "" {
			continue
		}
		found, err := files.FindDescriptorByName(m.Descriptor.FullName())
		if err != nil {
			return nil, fmt.Errorf("%s: %w", m.Procedure, err)
		}
		rpc := found.(protoreflect.MethodDescriptor)
		if !strings.HasPrefix(commentOf(rpc), string(rpc.Name())+" ") {
			return nil, fmt.Errorf("%s needs a comment that begins with its name", rpc.FullName())
		}
		service := tag{Name: tagOf(rpc), Description: commentOf(rpc.Parent())}
		if !slices.Contains(doc.Tags, service) {
			doc.Tags = append(doc.Tags, service)
		}
		doc.add(strings.Replace(m.Route, "...", "", 1), operationOf(doc.Components.Schemas, m, rpc))
	}
	doc.addOtherRoutes()
	return doc, nil
}

func (doc *document) add(route string, op *operation) {
	method, path, _ := strings.Cut(route, " ")
	if doc.Paths.get(path) == nil {
		doc.Paths.add(path, &ordered[*operation]{})
	}
	doc.Paths.get(path).add(strings.ToLower(method), op)
}

func tagOf(rpc protoreflect.MethodDescriptor) string {
	return inWords(strings.TrimSuffix(string(rpc.Parent().Name()), "Service"))
}

var capital = regexp.MustCompile(`\B[A-Z]`)

// inWords makes "List end users" of "ListEndUsers".
func inWords(name string) string {
	return capital.ReplaceAllStringFunc(name, func(letter string) string { return " " + strings.ToLower(letter) })
}

func operationOf(all schemas, m *api.Method, rpc protoreflect.MethodDescriptor) *operation {
	name := string(rpc.Name())
	does := strings.TrimPrefix(commentOf(rpc), name+" ")
	op := &operation{
		ID: name, Tags: []string{tagOf(rpc)}, Summary: inWords(name), Description: strings.ToUpper(does[:1]) + does[1:],
		Security: securityOf(m.Scopes), GroupTokens: m.Confinement != api.Refused, Responses: failures(400, 401, 403, 404, 413, 500, 503),
	}
	op.addRequest(all, m, rpc.Input())
	op.Responses[http.StatusOK] = &response{Description: "Success.", Content: inJSON(replyOf(all, rpc.Output()))}
	if m.Denies {
		reply := all[string(rpc.Output().Name())]
		reply.Properties = slices.DeleteFunc(reply.Properties, func(p member[*schema]) bool { return p.name == "denial" })
		op.addDenials(rpc.Output())
	}
	return op
}

func securityOf(scopes auth.Scope) (ways []map[string][]string) {
	if scopes == auth.Operate {
		return []map[string][]string{{operatorToken: {}}}
	}
	for _, scope := range scopes.Names() {
		ways = append(ways, map[string][]string{workspaceToken: {scope}})
	}
	return ways
}

func (op *operation) addRequest(all schemas, m *api.Method, request protoreflect.MessageDescriptor) {
	fields := request.Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		p := parameter{Name: string(field.Name()), In: "query", Description: commentOf(field)}
		if slices.Contains(m.PathFields, p.Name) {
			p.In, p.Required = "path", true
		} else if m.HasBody() {
			continue
		}
		if strings.Contains(m.Route, "{"+p.Name+"...}") {
			p.Description = strings.TrimSpace(p.Description + " It may have slashes, escaped or not.")
		}
		p.Schema = all.field(field, taken)
		op.Parameters = append(op.Parameters, p)
	}
	if m.Signed {
		op.Parameters = append(op.Parameters, parameter{
			Name: api.SignatureHeader, In: "header", Schema: &schema{Type: "string"},
			Description: "The base64 Ed25519 signature of the raw body. It is needed while the workspace has a public_key.",
		})
	}
	if m.HasBody() && fields.Len() > len(m.PathFields) {
		content := inJSON(all.message(request, taken))
		op.Body = &body{Required: all[string(request.Name())].Required != nil, MaxBytes: m.MaxBody, Content: content}
	}
}

func replyOf(all schemas, reply protoreflect.MessageDescriptor) *schema {
	switch resource, warnings := api.Unwrap(reply); {
	case warnings != nil:
		return all.withWarnings(resource.Message(), warnings)
	case resource != nil:
		return all.message(resource.Message(), sent)
	}
	return all.message(reply, sent)
}
