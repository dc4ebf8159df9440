package identity

import (
	"bytes"
	"encoding/json"
	"math"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

const (
	// MaxToken is the most bytes in a JWT.
	MaxToken = 32 << 10
	// clockSkew is how far a provider's clock may be ahead of Weir's.
	clockSkew = time.Minute
)

// algorithms leaves out "none" and HMAC. With HMAC, anyone could sign a token by using the provider's public key
// as the secret.
var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

var (
	errTooLong   = refusal("The token is longer than 32 KiB.")
	errMalformed = refusal("The API key is unknown, and is not a JWT that is signed with RSA, ECDSA or EdDSA.")
	errNoExpiry  = refusal("The token has no expiry.")
	errExpired   = refusal("The token has expired.")
	errTooEarly  = refusal("The token is not valid yet.")
	errSignature = refusal("The token is not signed by any of its provider's keys.")
)

// LooksLikeToken reports whether a secret has the three parts of a JWT.
func LooksLikeToken(secret string) bool { return strings.Count(secret, ".") == 2 }

// A token is a JWT whose signature is yet to be checked.
type token struct {
	signed *jose.JSONWebSignature
	claims Claims
	// notBefore and expires are in Unix milliseconds.
	notBefore, expires int64
}

func parseToken(text string) (*token, error) {
	if len(text) > MaxToken {
		return nil, errTooLong
	}
	signed, err := jose.ParseSignedCompact(text, algorithms)
	if err != nil {
		return nil, errMalformed
	}
	t, decoder := &token{signed: signed}, json.NewDecoder(bytes.NewReader(signed.UnsafePayloadWithoutVerification()))
	if decoder.UseNumber(); decoder.Decode(&t.claims) != nil {
		return nil, errMalformed
	}
	var ok bool
	if t.expires, ok = millisOf(t.claims["exp"]); !ok {
		return nil, errNoExpiry
	}
	if t.notBefore, ok = millisOf(t.claims["nbf"]); !ok && t.claims["nbf"] != nil {
		return nil, errMalformed
	}
	return t, nil
}

func millisOf(claim any) (millis int64, ok bool) {
	number, _ := claim.(json.Number)
	seconds, err := number.Float64()
	return int64(math.Floor(max(0, min(seconds, 1e15)) * 1000)), err == nil
}

func (t *token) checkTimes(now int64) error {
	switch {
	case now >= t.expires:
		return errExpired
	case now+clockSkew.Milliseconds() < t.notBefore:
		return errTooEarly
	}
	return nil
}

// signedBy reports whether one of some keys has signed the token, and whether any has the id that it names.
func (t *token) signedBy(keys []jose.JSONWebKey) (signed, named bool) {
	header := &t.signed.Signatures[0].Header
	for _, key := range keys {
		if header.KeyID != "" && key.KeyID != header.KeyID {
			continue
		}
		if named = header.KeyID != ""; key.Algorithm != "" && key.Algorithm != header.Algorithm {
			continue
		}
		if _, err := t.signed.Verify(key.Key); err == nil {
			return true, named
		}
	}
	return false, named
}
