package exchange

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// maxMembers is far above any real request, and keeps a body of tiny fields from filling memory.
const maxMembers = 256

// An object is one level of a JSON object. Its members keep their order and their exact bytes.
type object []member

type member struct {
	name  string
	value jsontext.Value
	// lead is all from the previous comma or brace up to the value.
	lead []byte
}

var decoders = sync.Pool{New: func() any { return new(jsontext.Decoder) }}

// decode lends out a decoder of data. It leaves repeated names and bad UTF-8 to the caller.
func decode(data []byte, use func(*jsontext.Decoder) error) error {
	d := decoders.Get().(*jsontext.Decoder)
	d.Reset(bytes.NewBuffer(data), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	err := use(d)
	d.Reset(new(bytes.Buffer))
	decoders.Put(d)
	return err
}

// parseObject checks that data is one JSON object, and splits it into members that point into data.
func parseObject(data []byte) (object, error) {
	o := make(object, 0, 8)
	err := decode(data, func(d *jsontext.Decoder) error {
		if open, err := d.ReadToken(); err != nil || open.Kind() != '{' {
			return errors.New("it does not start with {")
		}
		for d.PeekKind() != '}' {
			if len(o) == maxMembers {
				return errors.New("it has too many fields")
			}
			start := int(d.InputOffset())
			token, err := d.ReadToken()
			if err != nil {
				return err
			}
			name := token.String()
			value, err := d.ReadValue()
			if err != nil {
				return err
			}
			if len(o) > 0 {
				start += bytes.IndexByte(data[start:], ',') + 1
			}
			end := int(d.InputOffset())
			o = append(o, member{name: name, lead: data[start : end-len(value)], value: data[end-len(value) : end]})
		}
		if _, err := d.ReadToken(); err != nil {
			return err
		}
		if _, err := d.ReadToken(); !errors.Is(err, io.EOF) {
			return errors.New("something follows its end")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return o, nil
}

func (o object) index(name string) int {
	return slices.IndexFunc(o, func(m member) bool { return m.name == name })
}

// get returns a member's value, or nil if it is absent or null.
func (o object) get(name string) jsontext.Value {
	if i := o.index(name); i >= 0 && o[i].value.Kind() != 'n' {
		return o[i].value
	}
	return nil
}

// text returns a member's value if it is a string.
func (o object) text(name string) string {
	value := o.get(name)
	if value.Kind() != '"' {
		return ""
	}
	text, _ := jsontext.AppendUnquote(nil, value)
	return string(text)
}

func (o *object) set(name string, value jsontext.Value) {
	if i := o.index(name); i >= 0 {
		(*o)[i].value = value
		return
	}
	*o = append(*o, member{name: name, lead: append(quote(name), ':'), value: value})
}

func (o object) encode() []byte {
	size := 2
	for _, m := range o {
		size += len(m.lead) + len(m.value) + 1
	}
	data := append(make([]byte, 0, size), '{')
	for i, m := range o {
		if i > 0 {
			data = append(data, ',')
		}
		data = append(append(data, m.lead...), m.value...)
	}
	return append(data, '}')
}

var openBrace, comma, closeBrace = []byte("{"), []byte(","), []byte("}")

// pieces returns what encode does, without copying any of it.
func (o object) pieces() [][]byte {
	pieces := append(make([][]byte, 0, 3*len(o)+2), openBrace)
	for i, m := range o {
		if i > 0 {
			pieces = append(pieces, comma)
		}
		pieces = append(pieces, m.lead, m.value)
	}
	return append(pieces, closeBrace)
}

func quote(text string) jsontext.Value {
	quoted, _ := jsontext.AppendQuote(nil, text)
	return quoted
}
