package exchange

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"
)

// endUser returns the end user that a body names, if any.
func (r *fieldReader) endUser() string {
	// OpenAI's metadata is free-form, so a name that only looks like user_id is the customer's own.
	return cmp.Or(r.text("user"), r.text("safety_identifier"), withoutSession(r.child("metadata").text("user_id")))
}

// joinedID is the form that older versions of Claude Code send.
var joinedID = regexp.MustCompile(`^user_([0-9a-f]+)_account_([0-9a-f-]*)_session_[0-9a-f-]+$`)

// withoutSession reduces Claude Code's user id, which changes with each session, to its account, or
// else its device. It leaves any other id as it is.
func withoutSession(id string) string {
	if strings.HasPrefix(id, "{") {
		parts, _ := parseObject([]byte(id))
		return cmp.Or(parts.text("account_uuid"), parts.text("device_id"), id)
	}
	if parts := joinedID.FindStringSubmatch(id); parts != nil {
		return cmp.Or(parts[2], parts[1])
	}
	return id
}

// ReadEndUser takes the end user from the header of that name, if the request has it.
func (c *Request) ReadEndUser(header http.Header, name string) error {
	switch values := header.Values(name); {
	case len(values) > 1:
		return BadRequest(name, "The header "+name+" is given twice.")
	case len(values) == 1:
		c.EndUser = cmp.Or(values[0], c.EndUser)
	}
	return nil
}
