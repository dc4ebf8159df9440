package policyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"go.yaml.in/yaml/v4"

	"github.com/weir-limits/weir/server/internal/base/textfile"
)

// parseDocument turns a file's bytes into one tree of nodes, with no aliases.
func parseDocument(data []byte) (*yaml.Node, error) {
	if len(data) > MaxSize {
		return nil, &Mistake{Message: fmt.Sprintf("The file must be at most %d MiB.", MaxSize>>20)}
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	// YAML takes most JSON, but not its escapes for characters such as emoji.
	if jsontext.Value(text).IsValid(jsontext.AllowDuplicateNames(true)) {
		reader := &jsonReader{Decoder: jsontext.NewDecoder(bytes.NewReader(text), jsontext.AllowDuplicateNames(true)), text: text, line: 1}
		return nonEmpty(reader.node(), nil)
	}
	return nonEmpty(parseYAML(text))
}

// nonEmpty refuses a file with nothing in it, which --prune would take as an order to delete all.
func nonEmpty(root *yaml.Node, err error) (*yaml.Node, error) {
	if err == nil && (root == nil || isNull(root) || root.Kind == yaml.MappingNode && len(root.Content) == 0) {
		return nil, &Mistake{Line: 1, Message: "The file is empty; it needs groups, users or models."}
	}
	return root, err
}

func parseYAML(text []byte) (root *yaml.Node, err error) {
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, nil
		case errors.Is(err, io.EOF):
			// Aliases may multiply a file, within reason.
			aliases := expander{sizes: map[*yaml.Node]int{}, most: 4<<20 + 10*len(text)}
			_, err = aliases.expand(root)
			return root, err
		case err != nil:
			return nil, syntaxMistake(err, text)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, mistake(&document, "A second document starts here; a file holds one.")
		default:
			root = document.Content[0]
		}
	}
}

// slips has the usual causes of a syntax error, which the parser's own words do not give away.
var slips = []struct {
	sign   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^ *\t`), "Indent with spaces, not tabs."},
	{regexp.MustCompile("\u00a0"), oddSpace},
	{regexp.MustCompile("^```"), "Remove the Markdown fence."},
	{regexp.MustCompile(`^\s*/[/*]`), "A comment starts with #."},
	{regexp.MustCompile(`[\s\[,]\*([\s\],:/]|$)`), "Put a value that starts with * in quotes."},
}

const oddSpace = "Replace the no-break space with a plain one."

func syntaxMistake(err error, text []byte) error {
	cause, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return &Mistake{Message: fmt.Sprintf("This is not valid YAML or JSON: %v.", err)}
	}
	message := "This is not valid YAML or JSON: " + cause.Message
	if from := cause.ContextMark.Line; from != 0 && from != cause.Mark.Line {
		message += fmt.Sprintf(", %s that begins on line %d", cause.ContextMsg, from)
	}
	lines := bytes.Split(text, []byte("\n"))
	// The parser may notice a slip only on the next line.
	for _, number := range []int{cause.Mark.Line, cause.Mark.Line - 1} {
		for _, slip := range slips {
			if number > 0 && number <= len(lines) && slip.sign.Match(lines[number-1]) {
				return &Mistake{Line: number, Message: message + ". " + slip.advice}
			}
		}
	}
	return &Mistake{Line: cause.Mark.Line, Message: message + "."}
}

// expander puts each alias's target in its place. Targets are shared and not copied, so it knows
// the size that a walk of the tree would meet before anything walks it.
type expander struct {
	// sizes has the size of each anchored node that has been expanded in full.
	sizes map[*yaml.Node]int
	most  int
}

func (e *expander) expand(node *yaml.Node) (int, error) {
	// YAML takes a no-break space for a letter, so one that looks like indentation joins a name.
	if node.Style == 0 && strings.TrimSpace(node.Value) != node.Value {
		return 0, mistake(node, oddSpace)
	}
	size := 8 + len(node.Value)
	for i, child := range node.Content {
		part, known := e.sizes[child.Alias]
		switch {
		case child.Kind != yaml.AliasNode:
			var err error
			if part, err = e.expand(child); err != nil {
				return 0, err
			}
		case !known:
			return 0, mistake(child, "The alias *%s stands inside what it names.", child.Value)
		default:
			node.Content[i] = child.Alias
		}
		if size += part; size > e.most {
			return 0, mistake(child, "Aliases make the file too large here.")
		}
	}
	if node.Anchor != "" {
		e.sizes[node] = size
	}
	return size, nil
}

// jsonReader makes nodes of JSON that is known to be valid.
type jsonReader struct {
	*jsontext.Decoder
	text []byte
	// line is that of the byte at offset.
	line, offset int
}

func (r *jsonReader) node() *yaml.Node {
	token, _ := r.ReadToken()
	end := int(r.InputOffset())
	r.line, r.offset = r.line+bytes.Count(r.text[r.offset:end], []byte("\n")), end
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line, Value: token.String()}
	switch token.Kind() {
	case '"':
		node.Style = yaml.DoubleQuotedStyle
	case '{':
		node.Kind = yaml.MappingNode
	case '[':
		node.Kind = yaml.SequenceNode
	}
	if node.Kind != yaml.ScalarNode {
		for r.PeekKind() != '}' && r.PeekKind() != ']' {
			node.Content = append(node.Content, r.node())
		}
		_, _ = r.ReadToken()
	}
	return node
}

// isPlain reports whether a node is an unquoted scalar with one of some texts.
func isPlain(node *yaml.Node, texts ...string) bool {
	return node.Kind == yaml.ScalarNode && node.Style == 0 && slices.Contains(texts, node.Value)
}

func isNull(node *yaml.Node) bool { return isPlain(node, "", "~", "null", "Null", "NULL") }

// pair is a member of a mapping.
type pair struct{ key, value *yaml.Node }

// pairs lists a mapping's members, and those that "<<" merges in and it does not have itself. Two
// keys are the same if same makes them equal. Null is an empty mapping.
func pairs(node *yaml.Node, what string, same func(string) string) ([]pair, error) {
	if isNull(node) {
		return nil, nil
	}
	if node.Kind != yaml.MappingNode {
		return nil, mistake(node, "%s must be a mapping of names to values.", what)
	}
	var all []pair
	var merged []*yaml.Node
	lines := map[string]int{}
	for member := range slices.Chunk(node.Content, 2) {
		key, value := member[0], member[1]
		switch first, repeated := lines[same(key.Value)]; {
		case key.Kind != yaml.ScalarNode:
			return nil, mistake(key, "A name must be plain text.")
		case isPlain(key, "<<") && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case isPlain(key, "<<"):
			merged = append(merged, value)
		case repeated:
			return nil, mistake(key, "%s is given twice; it is also on line %d.", quote(key.Value), first)
		default:
			all, lines[same(key.Value)] = append(all, pair{key, value}), key.Line
		}
	}
	for _, source := range merged {
		inherited, err := pairs(source, "What << merges", same)
		if err != nil {
			return nil, err
		}
		for _, member := range inherited {
			if _, overridden := lines[same(member.key.Value)]; !overridden {
				all, lines[same(member.key.Value)] = append(all, member), member.key.Line
			}
		}
	}
	return all, nil
}

func exactly(name string) string { return name }

// quote shows a file's text in a message. It shows too little of a long one to give a key away.
func quote(text string) string {
	if runes := []rune(text); len(runes) >= 32 {
		text = string(runes[:16]) + "…"
	}
	return fmt.Sprintf("%q", text)
}
