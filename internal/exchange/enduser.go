package exchange

import "cmp"

// endUser returns the end user that a body names, if any.
func (r *fieldReader) endUser() string {
	return cmp.Or(r.text("user"), r.text("safety_identifier"), r.child("metadata", "user_id").text("user_id"))
}
