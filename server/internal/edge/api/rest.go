package api

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
	"github.com/weir-limits/weir/server/internal/core/auth"
)

var wildcard = regexp.MustCompile(`\{(\w+)`)

// wildcardsOf names the fields that a route has in its path.
func wildcardsOf(route string) (names []string) {
	for _, match := range wildcard.FindAllStringSubmatch(route, -1) {
		names = append(names, match[1])
	}
	return names
}

// HasBody reports whether the REST route takes its request in the body, and not in the query.
func (m *Method) HasBody() bool {
	method, _, _ := strings.Cut(m.Route, " ")
	return method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch
}

// serveREST fills a method's request from the path, and from the body or else the query.
func (a *API) serveREST(m *Method) http.Handler {
	respond := respondWithJSON
	if m.Denies {
		respond = respondWithDenial
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		response, err := a.callREST(m, w, r)
		if err != nil {
			a.WriteError(w, r, err)
			return
		}
		respond(w, response)
	})
}

func (a *API) callREST(m *Method, w http.ResponseWriter, r *http.Request) (proto.Message, error) {
	principal, p, err := a.enter(m, w, r)
	if err != nil {
		return nil, err
	}
	defer p.leave()
	ctx, request := auth.With(r.Context(), principal), m.newRequest()
	hasBody := m.HasBody()
	if hasBody {
		body, err := readBody(r, p)
		if err == nil {
			err = wirejson.Unmarshal(body, request)
		}
		if err != nil {
			return nil, err
		}
		if m.keepsBody {
			ctx = withSignature(ctx, r, body)
		}
	}
	if err := fault.First(bindQuery(request.ProtoReflect(), r.URL.RawQuery, hasBody), bindPath(request, m.PathFields, r)); err != nil {
		return nil, err
	}
	return m.call(ctx, request)
}

var errUnreadable error = &fault.Error{Kind: fault.Invalid, Code: "invalid_body", Message: "The body could not be read to its end."}

func readBody(r *http.Request, p *pass) ([]byte, error) {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, fault.Field("Content-Encoding", "is not supported here; send the body uncompressed")
	}
	body, err := io.ReadAll(p)
	if _, refused := errors.AsType[*fault.Error](err); err != nil && !refused {
		return nil, errUnreadable
	}
	return body, err
}

func tooLarge(most int64) error {
	return &fault.Error{Kind: fault.TooLarge, Code: "body_too_large", Message: fmt.Sprintf("The request must be at most %d KiB.", most>>10)}
}

func bindQuery(request protoreflect.Message, query string, hasBody bool) error {
	if query == "" {
		return nil
	}
	values, err := url.ParseQuery(query)
	if err != nil {
		return &fault.Error{Kind: fault.Invalid, Code: "invalid_argument", Message: "The query string is not valid."}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		field, err := wirejson.FieldNamed(request.Descriptor(), "", strings.ToValidUTF8(name, "?"))
		switch {
		case err != nil:
			return err
		case hasBody:
			return fault.Field(name, "belongs in the body")
		case !field.IsList() && (len(values[name]) > 1 || request.Has(field)):
			return fault.Field(name, "is given twice")
		}
		for _, text := range values[name] {
			if text == "" {
				continue
			}
			value, err := wirejson.Scalar(field, string(field.Name()), text)
			if err != nil {
				return err
			}
			if field.IsList() {
				request.Mutable(field).List().Append(value)
			} else {
				request.Set(field, value)
			}
		}
	}
	return nil
}

// bindPath sets the fields in the path. The body may repeat them, as a record that was read does.
func bindPath(request proto.Message, names []string, r *http.Request) error {
	m := request.ProtoReflect()
	for _, name := range names {
		field := m.Descriptor().Fields().ByName(protoreflect.Name(name))
		value, err := wirejson.Scalar(field, name, r.PathValue(name))
		if err != nil {
			return err
		}
		if m.Has(field) && !m.Get(field).Equal(value) {
			return fault.Field(name, "differs from the one in the path")
		}
		m.Set(field, value)
	}
	return nil
}

func respondWithJSON(w http.ResponseWriter, response proto.Message) {
	addSlotUnits(response)
	m := response.ProtoReflect()
	resource, warnings := Unwrap(m.Descriptor())
	if resource != nil {
		response = m.Get(resource).Message().Interface()
	}
	body := wirejson.Append(make([]byte, 0, 512), response)
	if warnings != nil && m.Has(warnings) {
		body = wirejson.Extend(body, m, warnings)
	}
	writeJSON(w, http.StatusOK, body)
}

// Unwrap returns the fields of a reply that only wraps a resource, perhaps with warnings, and otherwise nil.
// REST shows such a reply as the resource, with the warnings added to its fields.
func Unwrap(reply protoreflect.MessageDescriptor) (resource, warnings protoreflect.FieldDescriptor) {
	switch fields := reply.Fields(); {
	case fields.Len() == 1 && holdsResource(fields.Get(0)):
		return fields.Get(0), nil
	case fields.Len() == 2 && holdsResource(fields.Get(0)) && wirejson.IsWarnings(fields.Get(1)):
		return fields.Get(0), fields.Get(1)
	}
	return nil, nil
}

func holdsResource(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && field.Cardinality() != protoreflect.Repeated && field.Message().ParentFile().Package() == field.ParentFile().Package()
}

func writeJSON(w http.ResponseWriter, status int, body []byte) {
	body = append(body, '\n')
	header := w.Header()
	header.Set("Content-Type", "application/json")
	header.Set("Content-Length", strconv.Itoa(len(body)))
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body)
}

// noRoute answers a path under /v1 that has no route, or none for the method.
func (a *API) noRoute(mux *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
			other := *r
			other.Method = method
			if _, pattern := mux.Handler(&other); strings.HasPrefix(pattern, method) {
				allowed = append(allowed, method)
			}
		}
		if len(allowed) == 0 {
			a.WriteError(w, r, fault.Missing("", "route"))
			return
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		writeDetail(w, http.StatusMethodNotAllowed, &weirv1.ErrorDetail{
			Type: kinds[fault.Invalid].family, Code: "method_not_allowed", Message: "This route takes " + strings.Join(allowed, ", ") + ".",
		})
	})
}
