package main

import (
	"errors"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// These types are the part of OpenAPI 3.1 that the document uses.

type document struct {
	OpenAPI    string                        `json:"openapi"`
	Info       map[string]string             `json:"info"`
	Tags       []tag                         `json:"tags"`
	Paths      ordered[*ordered[*operation]] `json:"paths"`
	Components struct {
		SecuritySchemes map[string]map[string]string `json:"securitySchemes"`
		Responses       map[string]*response         `json:"responses"`
		Schemas         map[string]*schema           `json:"schemas"`
	} `json:"components"`
}

type tag struct {
	Name        string `json:"name"`
	Description string `json:"description"`
}

type operation struct {
	ID          string   `json:"operationId"`
	Tags        []string `json:"tags"`
	Summary     string   `json:"summary"`
	Description string   `json:"description"`
	// Security has the ways to call it, of which a caller needs one.
	Security []map[string][]string `json:"security"`
	// GroupTokens says that a token which is confined to a group may call it.
	GroupTokens bool              `json:"x-weir-group-tokens,omitzero"`
	Parameters  []parameter       `json:"parameters,omitempty"`
	Body        *body             `json:"requestBody,omitzero"`
	Responses   map[int]*response `json:"responses"`
}

// A parameter without a name and a place is a header of a reply.
type parameter struct {
	Name        string  `json:"name,omitempty"`
	In          string  `json:"in,omitempty"`
	Description string  `json:"description,omitempty"`
	Required    bool    `json:"required,omitzero"`
	Schema      *schema `json:"schema"`
}

type body struct {
	Required bool    `json:"required,omitzero"`
	MaxBytes int64   `json:"x-weir-max-bytes"`
	Content  content `json:"content"`
}

type response struct {
	Ref         string               `json:"$ref,omitempty"`
	Description string               `json:"description,omitempty"`
	Headers     map[string]parameter `json:"headers,omitempty"`
	Content     content              `json:"content,omitempty"`
}

// content has a schema for each media type.
type content map[string]media

type media struct {
	Schema *schema `json:"schema"`
}

const (
	jsonType   = "application/json"
	schemaPath = "#/components/schemas/"
)

func inJSON(s *schema) content { return content{jsonType: {s}} }

type schema struct {
	Ref   string    `json:"$ref,omitempty"`
	AnyOf []*schema `json:"anyOf,omitempty"`
	// Type is a name, or a list of names.
	Type        any              `json:"type,omitzero"`
	Format      string           `json:"format,omitempty"`
	Description string           `json:"description,omitempty"`
	ReadOnly    bool             `json:"readOnly,omitzero"`
	Const       any              `json:"const,omitzero"`
	Enum        []string         `json:"enum,omitempty"`
	Pattern     string           `json:"pattern,omitempty"`
	Items       *schema          `json:"items,omitzero"`
	Required    []string         `json:"required,omitempty"`
	Properties  ordered[*schema] `json:"properties,omitzero"`
	Patterned   ordered[*schema] `json:"patternProperties,omitzero"`
	// Others is false, or the schema of a map's values.
	Others any `json:"additionalProperties,omitzero"`
}

func ref(name string) *schema { return &schema{Ref: schemaPath + name} }

// ordered is a JSON object that keeps the order of its members.
type ordered[T any] []member[T]

type member[T any] struct {
	name  string
	value T
}

func (o *ordered[T]) add(name string, value T) { *o = append(*o, member[T]{name, value}) }

func (o ordered[T]) get(name string) (value T) {
	for _, m := range o {
		if m.name == name {
			return m.value
		}
	}
	return value
}

func (o ordered[T]) MarshalJSONTo(out *jsontext.Encoder) error {
	err := out.WriteToken(jsontext.BeginObject)
	for _, m := range o {
		err = errors.Join(err, out.WriteToken(jsontext.String(m.name)), json.MarshalEncode(out, m.value))
	}
	return errors.Join(err, out.WriteToken(jsontext.EndObject))
}
