package policyfile

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v4"
)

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

// quote shows text from a file in a message. It shortens a long text, which might be a key.
func quote(text string) string {
	if runes := []rune(text); len(runes) >= 32 {
		text = string(runes[:16]) + "…"
	}
	return fmt.Sprintf("%q", text)
}

// items returns a sequence's items. Anything else is a list of one.
func items(node *yaml.Node) []*yaml.Node {
	switch {
	case node.Kind == yaml.SequenceNode:
		return node.Content
	case isNull(node) && node.Value != "":
		return nil
	}
	return []*yaml.Node{node}
}
