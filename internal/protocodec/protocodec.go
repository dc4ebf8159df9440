// Package protocodec is Connect's Protobuf codec, but for the messages that have generated code of their
// own. That code needs no reflection, and leaves it to the caller to check that text is UTF-8.
package protocodec

import (
	"slices"

	"google.golang.org/protobuf/proto"
)

// Codec implements connect.Codec.
type Codec struct {
	// MaxDepth bounds how deeply other messages may be nested. The default is Protobuf's.
	MaxDepth int
}

type generated interface {
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVT([]byte) error
}

// Name implements connect.Codec.
func (Codec) Name() string { return "proto" }

// Marshal implements connect.Codec.
func (c Codec) Marshal(message any) ([]byte, error) { return c.MarshalAppend(nil, message) }

// MarshalAppend lets Connect reuse its buffers.
func (Codec) MarshalAppend(buffer []byte, message any) ([]byte, error) {
	m, ok := message.(generated)
	if !ok {
		return proto.MarshalOptions{}.MarshalAppend(buffer, message.(proto.Message))
	}
	start, size := len(buffer), m.SizeVT()
	buffer = slices.Grow(buffer, size)[:start+size]
	_, err := m.MarshalToSizedBufferVT(buffer[start:])
	return buffer, err
}

// Unmarshal implements connect.Codec. The message must be empty.
func (c Codec) Unmarshal(data []byte, message any) error {
	if m, ok := message.(generated); ok {
		return m.UnmarshalVT(data)
	}
	return proto.UnmarshalOptions{RecursionLimit: c.MaxDepth}.Unmarshal(data, message.(proto.Message))
}
