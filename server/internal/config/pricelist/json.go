package pricelist

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/weir-limits/weir/server/internal/core/money"
)

// object is a JSON object whose numbers are still text. A member that is null counts as absent. A
// member of the wrong type reads as absent too, and leaves a problem for the entry's reader to find.
type object struct {
	members map[string]jsontext.Value
	// path leads from the entry to the object, and ends in a dot unless it is empty.
	path string
	// problem is the first that was found in the entry.
	problem *string
}

func parseJSON(text string) (object, error) {
	top := object{problem: new(string)}
	if strings.TrimSpace(text) == "" {
		return top, malformed("The list is empty.")
	}
	err := json.Unmarshal([]byte(text), &top.members)
	cause, isSyntax := errors.AsType[*jsontext.SyntacticError](err)
	if !isSyntax {
		// JSON that is not an object has no members, and so neither format's shape.
		return top, nil
	}
	where := fmt.Sprint("line ", 1+strings.Count(text[:min(int(cause.ByteOffset), len(text))], "\n"))
	switch steps := slices.Collect(cause.JSONPointer.Tokens()); {
	case len(steps) > 2 && steps[1] == "models":
		where += ", in the entry " + quote(steps[0]+"/"+steps[2])
	case len(steps) > 0:
		where += ", in the entry " + quote(steps[0])
	}
	return top, malformed("The list is not valid JSON at %s: %v.", where, cause.Err)
}

func (o object) refuse(name, why string) {
	if *o.problem == "" {
		*o.problem = fmt.Sprintf("%.100s %s", o.path+name, why)
	}
}

func (o object) has(name string) bool { return o.members[name] != nil && o.members[name].Kind() != 'n' }

// peek returns a member that is an object, or else an empty one.
func (o object) peek(name string) object {
	inner := object{path: o.path + name + ".", problem: o.problem}
	_ = json.Unmarshal(o.members[name], &inner.members)
	return inner
}

// anyHas reports whether any member is an object with one of some names.
func (o object) anyHas(names ...string) bool {
	for member := range o.members {
		if slices.ContainsFunc(names, o.peek(member).has) {
			return true
		}
	}
	return false
}

// entry returns a member that must be an object, and whose problems are its own.
func (o object) entry(name string) object {
	inner := object{members: o.peek(name).members, problem: new(string)}
	if inner.members == nil {
		inner.refuse("it", "must be an object")
	}
	return inner
}

func (o object) object(name string) object {
	inner := o.peek(name)
	if o.has(name) && inner.members == nil {
		o.refuse(name, "must be an object")
	}
	return inner
}

// items returns a member that is an array, as an object with names such as "[0]", and those names.
func (o object) items(name string) (array object, names []string) {
	var values []jsontext.Value
	if o.has(name) && (json.Unmarshal(o.members[name], &values) != nil || len(values) > money.MaxVariants) {
		o.refuse(name, fmt.Sprintf("must be an array of at most %d items", money.MaxVariants))
		values = nil
	}
	array = object{members: map[string]jsontext.Value{}, path: o.path + name, problem: o.problem}
	for i, value := range values {
		names = append(names, fmt.Sprintf("[%d]", i))
		array.members[names[i]] = value
	}
	return array, names
}

func (o object) text(name string) (text string) {
	if o.has(name) && json.Unmarshal(o.members[name], &text) != nil {
		o.refuse(name, "must be text")
	}
	return text
}

// decimalForm is bounded, since arithmetic on 1e999999999 would not end.
var decimalForm = regexp.MustCompile(`^-?\d{1,40}(\.\d{1,80})?([eE][+-]?\d{1,3})?$`)

// number reads a number exactly as it is written, in quotes or not. It is nil if there is none.
func (o object) number(name string) *big.Rat {
	if !o.has(name) {
		return nil
	}
	text := strings.Trim(string(o.members[name]), `"`)
	if !decimalForm.MatchString(text) {
		o.refuse(name, "must be a number")
		return nil
	}
	exact, _ := new(big.Rat).SetString(text)
	if exact.Sign() < 0 {
		o.refuse(name, "must not be negative")
		return nil
	}
	return exact
}

// count reads a number of tokens.
func (o object) count(name string) (int64, bool) {
	n := o.number(name)
	if n != nil && (!n.IsInt() || n.Cmp(big.NewRat(math.MaxInt32, 1)) > 0) {
		o.refuse(name, fmt.Sprint("must be a whole number up to ", math.MaxInt32))
		return 0, false
	} else if n == nil {
		return 0, false
	}
	return n.Num().Int64(), true
}

// nanos reads dollars, multiplied by a scale, as nano-dollars.
func (o object) nanos(name string, scale int64) (int64, bool) {
	dollars := o.number(name)
	if dollars == nil {
		return 0, false
	}
	nanos := times(money.Dollar*scale, dollars)
	if nanos > money.MaxPrice {
		o.refuse(name, "must be at most "+money.Format(money.MaxPrice/scale))
	}
	return nanos, true
}

// times multiplies, and rounds to the nearest whole number, which removes the noise of a float that
// was printed in full. It never rounds to 0, and stops just past the highest price.
func times(n int64, factor *big.Rat) int64 {
	exact := new(big.Rat).Mul(big.NewRat(n, 1), factor)
	if exact.Cmp(big.NewRat(money.MaxPrice, 1)) > 0 {
		return money.MaxPrice + 1
	}
	least := int64(exact.Sign())
	exact.Add(exact, big.NewRat(1, 2))
	return max(least, new(big.Int).Quo(exact.Num(), exact.Denom()).Int64())
}

// charges reports whether a member of unknown shape holds a number above 0.
func (o object) charges(name string) bool {
	for decoder := jsontext.NewDecoder(strings.NewReader(string(o.members[name]))); ; {
		token, err := decoder.ReadToken()
		if err != nil {
			return false
		}
		if digits, _, _ := strings.Cut(strings.ToLower(token.String()), "e"); decimalForm.MatchString(token.String()) && strings.Trim(digits, "0.") != "" {
			return true
		}
	}
}
