package admission

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"hash"
	"sync"

	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/policy"
)

// claim is what a request was admitted as. The meter keeps it with the open reservation, so that
// an expired one can be put in the ledger; the caller's token holds it too, so that it can be
// settled after the meter has lost it.
type claim struct {
	key, model, user string
	subjects         policy.Subjects
	input, output    int64
	price            money.Price
	// windows has the marks of the windows that were charged, if marked is set. Format 1 has none.
	windows string
	marked  bool
	// degraded says that the meter was not asked.
	degraded bool
}

const (
	tokenFormat = 1
	macSize     = 16

	degradedFlag = 1
	pricedFlag   = 2
	markedFlag   = 4
	knownFlags   = degradedFlag | pricedFlag | markedFlag
)

// errNewerReservation sends the caller to another replica. A later release may add to a reservation,
// and one that is read in part would be charged wrongly.
var errNewerReservation error = &fault.Error{Kind: fault.Unavailable, Code: "unavailable", Message: "A newer Weir made this reservation; try again."}

func (c *claim) estimate() money.Tokens { return money.Tokens{Input: c.input, Output: c.output} }

func amountsOf(tokens money.Tokens, cost int64) meter.Amounts {
	return meter.Amounts{
		meter.Requests:       1,
		meter.Tokens:         tokens.Total(),
		meter.InputTokens:    tokens.Input,
		meter.OutputTokens:   tokens.Output,
		meter.UncachedTokens: tokens.Input - tokens.CachedInput,
		meter.Cost:           min(cost, meter.MaxAmount),
	}
}

func (c *claim) reserved() meter.Amounts { return amountsOf(c.estimate(), c.price.Cost(c.estimate())) }

// append writes the claim's stored form: flags, five texts, two counts, four prices if any is above
// zero, and the windows if they are marked.
func (c *claim) append(b []byte) []byte {
	var flags byte
	if c.degraded {
		flags |= degradedFlag
	}
	if c.price != (money.Price{}) {
		flags |= pricedFlag
	}
	if c.marked {
		flags |= markedFlag
	}
	b = append(b, flags)
	for _, text := range [...]string{c.key, c.model, c.user, c.subjects.EndUser, c.subjects.IP} {
		b = appendText(b, text)
	}
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(c.input)), uint64(c.output))
	if flags&pricedFlag != 0 {
		for _, price := range [...]int64{c.price.Input, c.price.Output, c.price.CachedInput, c.price.CacheWrite} {
			b = binary.AppendUvarint(b, uint64(price))
		}
	}
	if c.marked {
		b = appendText(b, c.windows)
	}
	return b
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// reader takes a string apart without copying it. Past the end it reads zeros and sets short.
type reader struct {
	rest  string
	short bool
	// newer is set by a flag that this release does not know.
	newer bool
}

func (r *reader) take(n int64) string {
	if n < 0 || n > int64(len(r.rest)) {
		r.rest, r.short = "", true
		return ""
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) number() (value int64) {
	for shift := 0; shift < 63; shift += 7 {
		next := r.take(1)
		if next == "" {
			return 0
		}
		if value |= int64(next[0]&0x7f) << shift; next[0] < 0x80 {
			return value
		}
	}
	r.short = true
	return 0
}

func (r *reader) text() string { return r.take(r.number()) }

func (r *reader) claim() claim {
	flags := r.number()
	r.newer = flags&^knownFlags != 0
	c := claim{key: r.text(), model: r.text(), user: r.text(), subjects: policy.Subjects{EndUser: r.text(), IP: r.text()},
		input: r.number(), output: r.number(), degraded: flags&degradedFlag != 0}
	if flags&pricedFlag != 0 {
		c.price = money.Price{Input: r.number(), Output: r.number(), CachedInput: r.number(), CacheWrite: r.number()}
	}
	if c.marked = flags&markedFlag != 0; c.marked {
		c.windows = r.text()
	}
	return c
}

// reservation is an admitted request.
type reservation struct {
	id    meter.ID
	nonce meter.Nonce
	at    meter.Instant
	claim
	// requestID is in the token alone.
	requestID string
}

func heldReservation(held *meter.Reservation) (reservation, error) {
	r := reader{rest: string(held.Payload)}
	found := reservation{id: held.ID, nonce: held.Nonce, at: held.At, claim: r.claim()}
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
