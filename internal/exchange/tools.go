package exchange

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/weir-limits/weir/internal/bounds"
)

const (
	advisor, imageGeneration, codeInterpreter = "advisor", "image_generation", "code_interpreter"

	// These bound a request that does not say how often its paid tools may run.
	defaultUses, defaultModelUses = 20, 3
	// maxTools is how many a request may list, and maxToolDepth how deep their namespaces may nest.
	maxTools, maxToolDepth = 16_384, 3
)

var (
	// paidTools are the starts of the types that have a fee for each use, under the same name.
	paidTools = []string{"web_search", "web_fetch", "x_search", "file_search", codeInterpreter, imageGeneration, advisor}
	// freeTools are the starts of the types that cost only tokens.
	freeTools = strings.Fields(`function custom namespace apply_patch local_shell shell bash text_editor memory computer
		browser_toolset tool_search programmatic_tool_calling mcp`)
	// unboundedTools are the starts of other providers' paid types, and of the names that Gemini writes in
	// place of a type. No field bounds their use.
	unboundedTools = regexp.MustCompile(`(?i)^(openrouter:|builtin_function|browser_search|document_library|google_?(search|maps)|enterprise_?web_?search)`)
	// anthropicTool matches the end of Anthropic's types, which take max_uses.
	anthropicTool = regexp.MustCompile(`_\d{8}$`)
)

// A toolPlan is what a request's tools may cost.
type toolPlan struct {
	// uses is the most uses of each fee.
	uses map[string]int64
	// container says that code runs in a hosted container, which is billed by time. It counts as one use.
	container  bool
	toolModels []toolModel
	// unknown is the path of the first tool of a kind that Weir does not know.
	unknown string
	// edits are the top-level fields that are written to bound the tools.
	edits object
}

type toolReader struct {
	toolPlan
	body  *fieldReader
	route *Route
	// shared has the paid tools that have no bound of their own, and share that of max_tool_calls.
	shared []string
	count  int
}

// readTools finds a request's paid tools and the models that they run, and gives each a bound.
func readTools(r *fieldReader, route *Route, inConversation bool) toolPlan {
	t := &toolReader{body: r, route: route}
	if edited := t.readList("tools", r.fields.get("tools"), 0); edited != nil {
		t.edits.set("tools", edited)
	}
	if inConversation {
		t.readConversation()
	}
	if r.fields.get("web_search_options") != nil {
		t.add("web_search", defaultUses)
	}
	if t.container {
		t.add(codeInterpreter, 1)
	}
	if len(t.shared) == 0 {
		return t.toolPlan
	}
	calls := r.uses("max_tool_calls")
	if calls == 0 {
		if calls = defaultUses; slices.Contains(t.shared, imageGeneration) {
			calls = defaultModelUses
		}
		t.edits.set("max_tool_calls", number(calls))
	}
	for _, fee := range t.shared {
		if i := slices.IndexFunc(t.toolModels, func(s toolModel) bool { return s.kind == fee }); i >= 0 {
			t.toolModels[i].uses = calls
		} else {
			t.add(fee, calls)
		}
	}
	return t.toolPlan
}

func (t *toolPlan) add(fee string, uses int64) {
	if t.uses == nil {
		t.uses = map[string]int64{}
	}
	t.uses[fee] = min(t.uses[fee]+uses, bounds.MaxUses)
}

func (r *fieldReader) uses(name string) int64 {
	uses := r.count(name)
	if uses > bounds.MaxUses {
		r.fail(name, "must be at most "+strconv.Itoa(bounds.MaxUses))
	}
	return uses
}

// nested returns the reader of an object at any depth. Any other value has no fields.
func (t *toolReader) nested(path string, value jsontext.Value, known ...string) *fieldReader {
	r := &fieldReader{parent: t.body, path: path}
	if value.Kind() == '{' {
		var err error
		if r.fields, err = parseObject(value); err != nil {
			t.body.fail(path, "must be an object of at most "+strconv.Itoa(maxMembers)+" fields")
		}
		r.checkNames(known)
	}
	return r
}

// readConversation reads the tools that OpenAI's input items and Anthropic's content blocks add.
func (t *toolReader) readConversation() {
	for _, name := range []string{"input", "messages"} {
		for value := range items(t.body.fields.get(name)) {
			item := t.nested(name, value).fields
			t.readList(name+".tools", item.get("tools"), 1)
			for block := range items(item.get("content")) {
				added := t.nested(name+".content.tool", t.nested(name+".content", block).fields.get("tool"))
				if definition := added.fields.get("definition"); definition != nil {
					t.readTool(added.path+".definition", definition, 1, 0)
				}
			}
		}
	}
}

// readList reads a list of tools, and returns it again if a tool had to be changed. Only the request's
// own list has a depth of 0, and only that can be changed.
func (t *toolReader) readList(path string, list jsontext.Value, depth int) (edited jsontext.Value) {
	if list != nil && depth == 0 && list.Kind() != '[' {
		t.body.fail(path, "must be a list")
	}
	index := 0
	for value := range items(list) {
		if t.count++; t.count > maxTools {
			t.body.fail("tools", "must be at most "+strconv.Itoa(maxTools)+" in all")
		}
		if t.body.err != nil {
			return nil
		}
		if changed := t.readTool(path+"["+strconv.Itoa(index)+"]", value, depth, index); changed != nil {
			if edited == nil {
				edited = list
			}
			edited = editItem(edited, index, func(jsontext.Value) jsontext.Value { return changed })
		}
		index++
	}
	return edited
}

// readTool reads one tool, and returns it again if it had to be changed.
func (t *toolReader) readTool(path string, value jsontext.Value, depth, index int) jsontext.Value {
	tool := t.nested(path, value, "type", "model", "max_uses", "max_tokens")
	kind := tool.text("type")
	starts := func(start string) bool { return strings.HasPrefix(kind, start) }
	paid := slices.IndexFunc(paidTools, starts)
	switch {
	case unboundedTools.MatchString(kind) || (kind == "" && slices.ContainsFunc(tool.fields, isUnbounded)):
		t.body.refuse(path, unpriced)
	case paid >= 0:
		return t.readPaid(tool, paidTools[paid], depth, index)
	case tool.fields.get("model") != nil:
		tool.refuse("model", namesModel)
	case starts("code_execution"), kind == "shell" && strings.HasPrefix(tool.fields.child("environment").text("type"), "container"):
		t.container = true
	case kind == "namespace" && depth >= maxToolDepth:
		tool.fail("tools", "is nested too deeply")
	case kind == "namespace":
		t.readList(path+".tools", tool.fields.get("tools"), depth+1)
	case kind != "" && !slices.ContainsFunc(freeTools, starts):
		t.unknown = cmp.Or(t.unknown, path)
	}
	return nil
}

func isUnbounded(m member) bool { return unboundedTools.MatchString(m.name) }

func (t *toolReader) readPaid(tool *fieldReader, fee string, depth, index int) (edited jsontext.Value) {
	hasModel, ownBound := fee == advisor || fee == imageGeneration, anthropicTool.MatchString(tool.text("type"))
	uses := tool.uses("max_uses")
	switch {
	case fee == advisor && (!ownBound || !t.route.anthropic()), fee == imageGeneration && ownBound, !ownBound && !t.route.responses():
		t.body.refuse(tool.path, "its use cannot be bounded on this path")
	case depth > 0 && (hasModel || (ownBound && uses == 0)):
		t.body.fail(tool.path, "must be listed in the request's own tools")
	case ownBound && uses == 0 && t.uses[fee] > 0, hasModel && slices.ContainsFunc(t.toolModels, func(s toolModel) bool { return s.kind == fee }):
		t.body.fail(tool.path, "repeats a paid tool")
	case ownBound && uses == 0:
		if uses = defaultUses; hasModel {
			uses = defaultModelUses
		}
		tool.fields.set("max_uses", number(uses))
		edited = tool.fields.encode()
	case !ownBound && !slices.Contains(t.shared, fee):
		t.shared = append(t.shared, fee)
	}
	if hasModel {
		t.toolModels = append(t.toolModels, readToolModel(tool, fee, index, uses))
	} else if ownBound {
		t.add(fee, uses)
	}
	return edited
}
