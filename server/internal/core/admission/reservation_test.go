package admission

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func TestAReservationFromALaterReleaseIsNotReadInPart(t *testing.T) {
	signer := newSigner([]byte("one key"))
	token, _ := tokenEncoding.DecodeString(signer.sign("w", &reservation{}))
	known := token[:len(token)-macSize]
	flagsAt := len("F\x01w") + len(meter.ID{}) + len(meter.Nonce{}) + 1
	for name, raw := range map[string][]byte{
		"a new format": slices.Concat([]byte{tokenFormat + 1}, known[1:]),
		"a new flag":   slices.Concat(known[:flagsAt], binary.AppendUvarint(nil, knownFlags+1), known[flagsAt+1:]),
		"a new field":  slices.Concat(known, []byte{1}),
	} {
		signed := tokenEncoding.EncodeToString(append(raw, signer.workers.Get().(*signing).macOf(raw)...))
		if _, err := signer.open("w", signed); !errors.Is(err, errNewerReservation) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// FuzzReservation checks that a token opens as what was signed, and that nothing else opens at all.
func FuzzReservation(f *testing.F) {
	f.Add("wk_abc", "用户 {1}", uint32(900), uint64(3_000_000_000), 7, byte('A'))
	f.Add("", strings.Repeat("\xff", 300), uint32(1<<31-1), uint64(0), 0, byte(0))
	signer, stranger := newSigner([]byte("one key")), newSigner([]byte("another key"))
	f.Fuzz(func(t *testing.T, key, text string, tokens uint32, price uint64, place int, changed byte) {
		want := reservation{id: meter.ID{1}, nonce: meter.Nonce{2}, at: 1 << 51, requestID: text, claim: claim{key: key, model: text,
			subjects: policy.Subjects{EndUser: text}, input: int64(tokens), flat: money.Flat{CacheWrite: int64(price >> 1)}, degraded: place%2 == 0, marked: true, windows: key}}
		if want.cached, want.tier = int64(tokens/2), key; changed > 0 {
			want.digest, want.cost = money.Digest{15: changed}, int64(price>>1)
			want.extras, want.unpaced, want.fitted = money.Extras(changed), int64(tokens), true
		}
		if key == "" {
			want.group = text
		}
		token := signer.sign("w", &want)
		if got, err := signer.open("w", token); err != nil || got != want {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
		altered := []byte(token)
		altered[uint(place)%uint(len(token))] = changed
		for _, forged := range []string{text, string(altered), token[:uint(place)%uint(len(token))], stranger.sign("w", &want), signer.sign("other", &want)} {
			if _, err := signer.open("w", forged); err == nil && forged != token {
				t.Fatalf("%q was accepted", forged)
			}
		}
		// A payload comes from Redis unsigned, so any bytes must at least be safe to read.
		_, _ = heldReservation(&meter.Reservation{Payload: []byte(text)})
	})
}
