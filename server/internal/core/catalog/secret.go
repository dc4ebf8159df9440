package catalog

import (
	"crypto/rand"
	"crypto/sha256"
	"math"
	"strings"

	"github.com/weir-limits/weir/server/internal/base/fault"
)

// hash is the SHA-256 of a secret. Secrets are random, so a slow hash would add nothing.
type hash = [sha256.Size]byte

func hashOf(secret string) hash {
	var room [128]byte
	return sha256.Sum256(append(room[:0], secret...))
}

func storedHash(secret string) []byte {
	sum := hashOf(secret)
	return sum[:]
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b)
	return b
}

// randomText returns n letters and digits, with five random bits in each.
func randomText(n int) string {
	var text strings.Builder
	for text.Len() < n {
		text.WriteString(strings.ToLower(rand.Text()))
	}
	return text.String()[:n]
}

const (
	secretLength = 40
	idLength     = 12
)

// NewToken returns a secret in the form of a workspace token.
func NewToken() string { return "wt_" + randomText(secretLength) }

// newID returns an id that taken does not know.
func newID(prefix string, taken func(id string) bool) string {
	for {
		if id := prefix + randomText(idLength); !taken(id) {
			return id
		}
	}
}

// These are the lengths of a key's prefix.
const (
	mintedPrefix     = len("wk_") + idLength
	registeredPrefix = 16
)

func checkRegistered(key string) error {
	counts := map[rune]float64{}
	for _, r := range key {
		if r <= ' ' || r > '~' {
			return fault.Field("key", "must hold only visible ASCII characters")
		}
		counts[r]++
	}
	if len(key) < 32 || len(key) > 128 {
		return fault.Field("key", "must have 32 to 128 characters")
	}
	var bits float64
	for _, count := range counts {
		share := count / float64(len(key))
		bits -= share * math.Log2(share)
	}
	if bits < 3 {
		return fault.Field("key", "must have at least 3 bits of entropy a character")
	}
	return nil
}
