package admission

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"hash"
	"sync"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
)

const (
	tokenFormat = 1
	macSize     = 16
)

// reservation is an admitted request.
type reservation struct {
	id    meter.ID
	nonce meter.Nonce
	at    meter.Instant
	claim
	// requestID is in the token alone.
	requestID string
	// growth is in the meter alone.
	growth meter.Amounts
}

// held is the estimate with its growth.
func (r *reservation) held() (tokens money.Tokens, cost int64) {
	return r.estimate().Plus(money.Tokens{Input: r.growth[meter.InputTokens], Output: r.growth[meter.QuotaOutput]}), r.estimatedCost() + r.growth[meter.Cost]
}

func heldReservation(held *meter.Reservation) (reservation, error) {
	r := reader{rest: string(held.Payload)}
	found := reservation{id: held.ID, nonce: held.Nonce, at: held.At, claim: r.claim(), growth: held.Growth.Sum()}
	if r.newer || r.rest != "" {
		return found, errNewerReservation
	}
	return found, nil
}

// op returns an operation on the reservation.
func (r *reservation) op(verb meter.Verb) meter.Op {
	return meter.Op{Verb: verb, ID: r.id, Nonce: r.nonce, At: r.at}
}

// signer makes and checks tokens. A token is the base64 of: the format, the workspace, the id, the
// nonce, the instant, the claim, the request id, and an HMAC of all that.
type signer struct {
	workers sync.Pool
}

type signing struct {
	mac       hash.Hash
	raw, text []byte
	sum       [sha256.Size]byte
}

var tokenEncoding = base64.RawURLEncoding.Strict()

func newSigner(key []byte) *signer {
	return &signer{sync.Pool{New: func() any { return &signing{mac: hmac.New(sha256.New, key)} }}}
}

func (w *signing) macOf(raw []byte) []byte {
	w.mac.Reset()
	w.mac.Write(raw)
	return w.mac.Sum(w.sum[:0])[:macSize]
}

func (s *signer) sign(workspace string, r *reservation) string {
	w := s.workers.Get().(*signing)
	defer s.workers.Put(w)
	b := appendText(append(w.raw[:0], tokenFormat), workspace)
	b = binary.AppendUvarint(append(append(b, r.id[:]...), r.nonce[:]...), uint64(r.at))
	b = appendText(r.append(b), r.requestID)
	w.raw = append(b, w.macOf(b)...)
	w.text = tokenEncoding.AppendEncode(w.text[:0], w.raw)
	return string(w.text)
}

var errForged = fault.Field("reservation", "must be one that Admit returned")

func (s *signer) open(workspace, token string) (found reservation, err error) {
	if token == "" {
		return found, fault.Field("reservation", "is required")
	}
	w := s.workers.Get().(*signing)
	defer s.workers.Put(w)
	w.text = append(w.text[:0], token...)
	w.raw, err = tokenEncoding.AppendDecode(w.raw[:0], w.text)
	signed := len(w.raw) - macSize
	if err != nil || signed < 1 || !hmac.Equal(w.raw[signed:], w.macOf(w.raw[:signed])) {
		return found, errForged
	}
	if w.raw[0] != tokenFormat {
		return found, errNewerReservation
	}
	r := reader{rest: string(w.raw[1:signed])}
	if r.text() != workspace {
		return found, fault.Missing("reservation", "reservation")
	}
	copy(found.id[:], r.take(int64(len(found.id))))
	copy(found.nonce[:], r.take(int64(len(found.nonce))))
	found.at, found.claim, found.requestID = meter.Instant(r.number()), r.claim(), r.text()
	if r.newer || r.rest != "" {
		return found, errNewerReservation
	}
	if r.short {
		return found, errForged
	}
	return found, nil
}
