package exchange

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
)

// Hidden stands where something of the operator's was taken out of an error.
const Hidden = "[hidden]"

const (
	// ownID is an id or a key that shows by its form what it is. It holds no quote or backslash.
	ownID = `(?:(?:org|proj|wrkspc)[-_][\w-]{3,}|(?:user|acct|team)[-_][a-z]*[A-Z0-9][\w-]*|sk-[\w*-]{8,}|arn:aws[\w:/.*@+=-]+|projects/[\w-]+)`
	// owner is a word that shows the UUID or the long number after it to be an account's.
	owner = `(?i:(?:organi[sz]ation|org|workspace|project|subscription|account|team|tenant)s?(?:[ _-]?(?:id|number))?)`
	uuid  = `[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}`
)

var (
	// accountID's groups hold what is kept of a match. The last alternative steps over an escape, so that
	// JSON stays JSON.
	accountID = regexp.MustCompile(`(` + owner + `(?:[^\w\\]|\\"){1,6})` + uuid + `|(` + owner + `[ :=#'(]{1,3})\d{9,}|(\\[nrt]|\b)` + ownID + `|\\.`)
	codeName  = regexp.MustCompile(`^[a-z_]{1,48}$`)
)

// Redact takes the ids of the operator's account out of an upstream's error. The rest stays as it was,
// since clients match its wording to decide how to recover.
func Redact(text []byte) []byte {
	var out []byte
	from := 0
	for _, match := range accountID.FindAllSubmatchIndex(text, -1) {
		if kept := max(match[3], match[5], match[7]); kept >= 0 {
			out, from = append(append(out, text[from:kept]...), Hidden...), match[1]
		}
	}
	return append(out, text[from:]...)
}

// redactError returns an event's data with the ids taken out of its error, or nil if it shows none.
// The rest of a failed response is the model's and the customer's, and stays as it is.
func redactError(event object) []byte {
	changed := false
	redact := func(fields object, name string) {
		if value := fields.get(name); value != nil {
			if redacted := Redact(value); !bytes.Equal(redacted, value) {
				fields.set(name, redacted)
				changed = true
			}
		}
	}
	redact(event, "error")
	switch string(event.get("type")) {
	case `"error"`:
		redact(event, "message")
	case `"response.failed"`:
		response := event.child("response")
		if redact(response, "error"); changed {
			event.set("response", response.encode())
		}
	}
	if !changed {
		return nil
	}
	return event.encode()
}

// withData returns a server-sent event with other data.
func withData(event, data []byte) (out []byte) {
	for line := range bytes.Lines(event) {
		if !bytes.HasPrefix(line, []byte("data:")) {
			out = append(out, line...)
		} else if data != nil {
			out, data = fmt.Appendf(out, "data: %s\n", bytes.ReplaceAll(data, []byte("\n"), nil)), nil
		}
	}
	return out
}

// IsAboutAccount reports whether an upstream's error with this status describes the operator's account:
// its limits, its credit or its rights. None of such an error's text is for the customer.
func IsAboutAccount(status int) bool {
	return status == http.StatusPaymentRequired || status == http.StatusForbidden || status == http.StatusTooManyRequests
}

// ErrorInPlaceOf returns the body to send for an upstream's error whose text must not pass. It keeps the
// error's code, by which clients tell a spent quota from a busy moment.
func ErrorInPlaceOf(status int, original []byte, anthropic bool) []byte {
	refusal := Refusal{Status: status, Code: "upstream_error", Message: "The model's server refused the request."}
	if status == http.StatusTooManyRequests {
		refusal.Message = "The model's server is at a limit of its own, which is not one of this key's."
	}
	fields, _ := parseObject(original)
	detail, _ := parseObject(fields.get("error"))
	if code := detail.text("code"); codeName.MatchString(code) {
		refusal.Code = code
	}
	body, _ := json.Marshal(refusal.Body(anthropic))
	return body
}
