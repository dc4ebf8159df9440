package api

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/protocodec"
	"github.com/weir-limits/weir/server/internal/base/wirejson"
)

// jsonCodec replaces Connect's, which passes over unknown fields and leaves out false and 0.
type jsonCodec string

func (c jsonCodec) Name() string { return string(c) }

func (jsonCodec) Marshal(message any) ([]byte, error) {
	return protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(message.(proto.Message))
}

func (jsonCodec) Unmarshal(data []byte, message any) error {
	return wirejson.Unmarshal(data, message.(proto.Message))
}

// protoCodec replaces Connect's, with which two bytes of a request can take hundreds of memory, as
// often as the body has room for.
type protoCodec struct{ protocodec.Codec }

// maxDepth has room for metadata as deep as JSON may be, at three messages a level.
const maxDepth = 100

var errTooManyItems = fmt.Errorf("the request must hold at most %d items", wirejson.MaxItems)

func (protoCodec) Unmarshal(data []byte, message any) error {
	switch message.(type) {
	case *weirv1.BatchAdmitRequest, *weirv1.BatchSettleRequest:
		data = cutBatch(data)
	}
	m := message.(proto.Message)
	if len(data) > 2*wirejson.MaxItems && countItems(data, m.ProtoReflect().Descriptor(), maxDepth) > wirejson.MaxItems {
		return errTooManyItems
	}
	if (protocodec.Codec{MaxDepth: maxDepth}).Unmarshal(data, m) != nil {
		return errors.New("the request is not valid Protobuf with text in UTF-8, or is nested too deeply")
	}
	return nil
}

// cutBatch drops what follows a batch's first item too many, which is enough for it to be refused.
func cutBatch(data []byte) []byte {
	rest := data
	for items := 0; items <= maxBatch; {
		number, kind, size := protowire.ConsumeField(rest)
		if size < 0 {
			return data
		}
		if rest = rest[size:]; number == 1 && kind == protowire.BytesType {
			items++
		}
	}
	return data[:len(data)-len(rest)]
}

// countItems counts the messages and the items of lists in an encoded message, without decoding it.
func countItems(data []byte, message protoreflect.MessageDescriptor, depth int) (count int) {
	for depth > 0 {
		number, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			break
		}
		if field := message.Fields().ByNumber(number); field != nil && field.Message() != nil && kind == protowire.BytesType {
			_, _, tag := protowire.ConsumeTag(data)
			inner, _ := protowire.ConsumeBytes(data[tag:])
			count += 1 + countItems(inner, field.Message(), depth-1)
		} else if field != nil && field.IsList() {
			count++
		}
		data = data[size:]
	}
	return count
}
