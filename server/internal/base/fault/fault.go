// Package fault holds the typed errors of the domain. The API turns them into RPC codes and HTTP
// statuses in one place.
package fault

import (
	"cmp"
	"errors"
	"fmt"
	"unicode"
	"unicode/utf8"
)

// Kind is the family of an error.
type Kind int

// The kinds of error. The zero value is the one that blames Weir and not its caller.
const (
	Internal Kind = iota
	Invalid
	Duplicate
	Unauthenticated
	Forbidden
	NotFound
	TooLarge
	// Closed means that the thing exists, but its state no longer allows the call, as with a reservation that is
	// settled.
	Closed
	Unavailable
)

// Error is a failure that a caller may be told about.
type Error struct {
	Kind Kind
	// Code is a stable name for the cause.
	Code string
	// Message is safe to show to the caller.
	Message string
	// Param is the path of the bad field, if one is to blame.
	Param string
	// Detail, if set, is a message of the API that says more, such as a Ceiling.
	Detail any
	// Cause is for logs alone.
	Cause error
}

func (e *Error) Error() string {
	if e.Cause != nil {
		return e.Message + ": " + e.Cause.Error()
	}
	return e.Message
}

func (e *Error) Unwrap() error { return e.Cause }

// Field reports a bad field. The message continues a sentence that begins with the field's path.
func Field(param, format string, args ...any) *Error {
	return &Error{Kind: Invalid, Code: "invalid_argument", Param: param, Message: param + " " + fmt.Sprintf(format, args...) + "."}
}

// Under puts a parent's path in front of the field that an error of Field names.
func Under(parent string, err error) *Error {
	inner := *From(err)
	inner.Param, inner.Message = parent+"."+inner.Param, parent+"."+inner.Message
	return &inner
}

// Taken reports a value that must be unique and is not.
func Taken(param, value string) *Error {
	return &Error{Kind: Duplicate, Code: "already_exists", Param: param, Message: fmt.Sprintf("%s %q is already in use.", param, value)}
}

// Missing reports that the caller's workspace has no such thing.
func Missing(param, noun string) *Error {
	return &Error{Kind: NotFound, Code: "not_found", Param: param, Message: "No such " + noun + "."}
}

// Down reports that a store did not answer. An error that is already typed passes unchanged.
func Down(store string, cause error) error {
	if _, typed := errors.AsType[*Error](cause); typed || cause == nil {
		return cause
	}
	return &Error{Kind: Unavailable, Code: "unavailable", Message: "The " + store + " did not answer; try again.", Cause: cause}
}

// ErrOverloaded refuses work that would only wait behind too much other work.
var ErrOverloaded error = &Error{Kind: Unavailable, Code: "overloaded", Message: "Too many calls are in progress; try again."}

// From returns the typed error in err's chain, or an internal one that hides err's text.
func From(err error) *Error {
	if typed, ok := errors.AsType[*Error](err); ok {
		return typed
	}
	return &Error{Kind: Internal, Code: "internal", Message: "Internal error.", Cause: err}
}

// Is reports whether err is of the given kind.
func Is(err error, kind Kind) bool {
	return err != nil && From(err).Kind == kind
}

// MaxText is the most characters in an id, a slug or a name.
const MaxText = 255

// Text checks an optional id, slug or name.
func Text(param, value string) error {
	count := 0
	for i, r := range value {
		if r == utf8.RuneError {
			if _, size := utf8.DecodeRuneInString(value[i:]); size == 1 {
				return Field(param, "must be valid UTF-8")
			}
		}
		if unicode.IsControl(r) {
			return Field(param, "must not hold control characters")
		}
		if count++; count > MaxText {
			return Field(param, "must be at most %d characters", MaxText)
		}
	}
	return nil
}

// RequiredText checks an id, slug or name that must not be empty.
func RequiredText(param, value string) error {
	if value == "" {
		return Field(param, "is required")
	}
	return Text(param, value)
}

// Range checks that a number lies between two bounds, both included.
func Range[N int32 | int64 | float64](param string, value, least, most N) error {
	if value >= least && value <= most {
		return nil
	}
	return Field(param, "must be from %v to %v", least, most)
}

// First returns the first error that is not nil.
func First(errs ...error) error { return cmp.Or(errs...) }
