package exchange

// maxHeldText is how much text is gathered before it is counted, so that a large body is never copied.
const maxHeldText = 1 << 20

// An inputTally estimates the tokens of all that a model reads for a request.
type inputTally struct {
	text []byte
	// tokens counts all that is not in text.
	tokens int64
	// parts counts the messages and parts that have been taken apart.
	parts int
	// unseen says that some of the input may be of any size, and encrypted is how many bytes of it only
	// the upstream can read.
	unseen    bool
	encrypted int64
}

func (r *inputTally) total() int64 { return r.tokens + countTokens(r.text) }

func (r *inputTally) addText(text []byte) {
	for len(r.text)+len(text) > maxHeldText {
		room := maxHeldText - len(r.text)
		r.text, text = append(r.text, text[:room]...), text[room:]
		r.tokens, r.text = r.total(), r.text[:0]
	}
	r.text = append(r.text, text...)
}

// addJSON adds a string's text, or any other value as it is written but for its escapes.
func (r *inputTally) addJSON(value []byte) { r.addEscaped(unquoted(value)) }

func (r *inputTally) addEscaped(raw []byte) {
	for run := range unescaped(raw) {
		r.addText(run)
	}
}
