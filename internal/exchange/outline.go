package exchange

const (
	// A longer string is emptied.
	maxOutlineString = 256
	// A longer value of a top-level field becomes null.
	maxOutlineField = 1 << 20
	// A longer list or object inside an item of such a field, as an embedding is, becomes null.
	maxOutlineDetail = 4 << 10
	// No reply has enough long fields to reach this.
	maxOutline = 8 << 20

	fieldDepth, detailDepth = 2, 4
)

// An outline is a copy of a huge JSON reply with its long strings and lists left out. It is built as the bytes
// pass. Every field stays at its own depth, so one named "usage" in a tool's input cannot be mistaken for the
// reply's.
type outline struct {
	kept  []byte
	depth int
	// These are where the open string, top-level value and detail start in kept.
	stringAt, fieldAt, detailAt int
	// dropping is the depth of the value that is being left out, or 0.
	dropping                      int
	inString, escaped, longString bool
}

func (o *outline) feed(p []byte) {
	for _, b := range p {
		if o.inString {
			o.inString, o.escaped = o.escaped || b != '"', !o.escaped && b == '\\'
			if o.inString && o.longString {
				continue
			}
		} else if !o.structure(b) {
			continue
		}
		if o.dropping == 0 && len(o.kept) < maxOutline {
			o.kept = append(o.kept, b)
			o.trim()
		}
	}
}

// structure follows a byte outside any string, and reports whether it may be kept.
func (o *outline) structure(b byte) bool {
	switch b {
	case ' ', '\t', '\r', '\n':
		return false
	case '"':
		o.inString, o.longString, o.stringAt = true, false, len(o.kept)
	case '{', '[':
		switch o.depth++; o.depth {
		case fieldDepth:
			o.fieldAt = len(o.kept)
		case detailDepth:
			o.detailAt = len(o.kept)
		}
	case '}', ']':
		if o.depth = max(o.depth-1, 0); o.depth < o.dropping {
			o.dropping = 0
			return false
		}
	}
	return true
}

// trim drops the open value that has grown too long, if there is one.
func (o *outline) trim() {
	switch size := len(o.kept); {
	case o.inString && size-o.stringAt > maxOutlineString:
		o.kept, o.longString = o.kept[:o.stringAt+1], true
	case o.inString:
	case o.depth >= detailDepth && size-o.detailAt > maxOutlineDetail:
		o.kept, o.dropping = append(o.kept[:o.detailAt], "null"...), detailDepth
	case o.depth >= fieldDepth && size-o.fieldAt > maxOutlineField:
		o.kept, o.dropping = append(o.kept[:o.fieldAt], "null"...), fieldDepth
	}
}
