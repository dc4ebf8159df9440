package protocodec

import (
	"errors"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

var samples = []proto.Message{
	&weirv1.BatchAdmitRequest{Requests: []*weirv1.AdmitRequest{{}, {Model: "模型", MaxOutputTokens: new(int64(0)), Extras: &weirv1.Extras{Uses: map[string]int64{"a": -1}}}}},
	&weirv1.BatchAdmitResponse{Results: []*weirv1.AdmitResult{
		{Result: &weirv1.AdmitResult_MustWait{}}, {Result: &weirv1.AdmitResult_Response{Response: &weirv1.AdmitResponse{}}},
		{Result: &weirv1.AdmitResult_Response{Response: &weirv1.AdmitResponse{Denial: &weirv1.Denial{Headers: map[string]string{"a": ""}}}}}}},
	&weirv1.BatchSettleRequest{Requests: []*weirv1.SettleRequest{{Reservation: "r"}}},
}

func TestAMessageIsReadAsItWasWritten(t *testing.T) {
	// The last has no generated code.
	for _, want := range append(slices.Clone(samples), &weirv1.CreateKeyRequest{GroupId: "g"}) {
		data, err := Codec{}.Marshal(want)
		got := want.ProtoReflect().New().Interface()
		if err := errors.Join(err, Codec{}.Unmarshal(data, got)); err != nil || !proto.Equal(got, want) {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}
}

// FuzzGeneratedCodeAgreesWithProtobuf checks that what Protobuf can read is read alike, and written back.
func FuzzGeneratedCodeAgreesWithProtobuf(f *testing.F) {
	for _, seed := range samples {
		data, _ := proto.Marshal(seed)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, want := range []proto.Message{&weirv1.BatchAdmitRequest{}, &weirv1.BatchAdmitResponse{}, &weirv1.BatchSettleRequest{}} {
			got, back := proto.Clone(want), proto.Clone(want)
			// The generated code refuses a field of the wrong type, which Protobuf keeps as an unknown one.
			if (Codec{}).Unmarshal(data, got) != nil || proto.Unmarshal(data, want) != nil {
				continue
			}
			written, err := Codec{}.MarshalAppend([]byte("kept"), want)
			if err != nil || string(written[:4]) != "kept" || proto.Unmarshal(written[4:], back) != nil || !proto.Equal(back, want) || !proto.Equal(got, want) {
				t.Fatalf("read %v and wrote %v (%v); want %v", got, back, err, want)
			}
		}
	})
}
