package weir

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// VerifyWebhook reports whether signature, the X-Weir-Signature header of a webhook, matches its
// raw body. It compares in constant time. An empty secret verifies nothing.
func VerifyWebhook(secret string, body []byte, signature string) bool {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	return secret != "" && hmac.Equal([]byte(signature), hex.AppendEncode([]byte("v1="), mac.Sum(nil)))
}
