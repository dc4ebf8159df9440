package console

import (
	"github.com/weir-limits/weir/server/internal/base/fault"
)

// Users, models and end users need no record in order to have traffic, and saving a record replaces
// it whole. This file has what their pages share.

// orNone turns a read of a record that does not exist into a nil record.
func orNone[T any](record *T, err error) (*T, error) {
	if fault.Is(err, fault.NotFound) {
		return nil, nil
	}
	return record, err
}

// checkNew keeps the form for a new record from replacing one that the person has not seen.
func checkNew[T any](creating bool, param, id string, read func(string) (*T, error)) error {
	if !creating {
		return nil
	}
	existing, err := read(id)
	if existing != nil {
		return fault.Taken(param, id)
	}
	return err
}

// recordID returns the id in the address of a record's page.
func (v *visit) recordID() (string, error) {
	return v.query("id"), fault.RequiredText("id", v.query("id"))
}

// recordEditor starts the form of the record in the address, or of a new one if it names none.
// crumbs lead to the list that the record is in.
func (v *visit) recordEditor(template, noun string, crumbs []link, self link) editor {
	e := editor{page: page{template: template, Title: "Edit " + noun, Section: crumbs[0].URL, Crumbs: append(crumbs, self)}, Submit: "Save", Back: self.URL}
	if v.query("id") == "" {
		e.Title, e.Crumbs, e.Back, e.Creating = "New "+noun, crumbs, crumbs[len(crumbs)-1].URL, true
	}
	return e
}
