package servertest

import (
	"fmt"

	"github.com/tidwall/gjson"
)

// HasAllOf checks that the reply holds all that an older one did. It may have gained fields.
func (r Reply) HasAllOf(was string) {
	r.t.Helper()
	r.hasAllAt("@this", gjson.Parse(was))
}

func (r Reply) hasAllAt(path string, was gjson.Result) {
	switch {
	case was.IsObject():
		for name, value := range was.Map() {
			r.hasAllAt(path+"."+gjson.Escape(name), value)
		}
	case was.IsArray():
		r.Has(path+".#", len(was.Array()))
		for i, value := range was.Array() {
			r.hasAllAt(fmt.Sprint(path, ".", i), value)
		}
	default:
		r.Has(path, JSON(was.Raw))
	}
}
