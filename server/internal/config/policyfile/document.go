package policyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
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

// commonMistakes has the usual causes of a syntax error, which the parser's own words do not give away.
var commonMistakes = []struct {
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
	// The parser may notice a mistake only on the next line.
	for _, number := range []int{cause.Mark.Line, cause.Mark.Line - 1} {
		for _, common := range commonMistakes {
			if number > 0 && number <= len(lines) && common.sign.Match(lines[number-1]) {
				return &Mistake{Line: number, Message: message + ". " + common.advice}
			}
		}
	}
	return &Mistake{Line: cause.Mark.Line, Message: message + "."}
}

// expander replaces each alias with its target. Targets are shared and not copied, and their sizes are added up,
// so a file whose aliases would expand to a huge tree is refused before anything walks that tree.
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
