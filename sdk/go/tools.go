package weir

import (
	"cmp"
	"strings"

	"github.com/weir-limits/weir/internal/bounds"
)

// feePaths says where in a holder a provider states how often a paid tool was used.
var feePaths = map[string][]path{
	"web_search": pathsOf(`usage.server_tool_use.web_search_requests usage.server_tool_use_details.web_search_requests
		usage.prompt_tokens_details.web_search_requests usage.server_side_tool_usage_details.web_search_calls
		usage.x_tools.web_search.count usage.plugins.search.count usage.connectors.web_search
		usage.grounding_tool_count.type=google_search.count tool_usage.web_search.num_requests
		response_metadata.usage.server_tool_use.web_search_requests usage.raw.server_tool_use.web_search_requests`),
	"web_fetch":   pathsOf(`usage.server_tool_use.web_fetch_requests usage.raw.server_tool_use.web_fetch_requests`),
	"x_search":    pathsOf(`usage.server_side_tool_usage_details.x_search_calls`),
	"file_search": pathsOf(`usage.server_side_tool_usage_details.file_search_calls`),
	"code_interpreter": pathsOf(`usage.server_side_tool_usage_details.code_interpreter_calls
		usage.x_tools.code_interpreter.count usage.connectors.code_interpreter`),
	"image_generation": pathsOf(`usage.connectors.image_generation`),
}

var (
	outputPath, itemPath, statusPath = pathOf("output"), pathOf("item"), pathOf("status")
	actionPath, versionPath          = pathOf("action.type"), pathOf("model_version")
	candidatesPath, queriesPath      = pathOf("candidates"), pathOf("grounding_metadata.web_search_queries")

	// These are the fields of Vercel's steps and their parts.
	contentPath, executedPath    = pathOf("content"), pathOf("provider_executed")
	callIDPath, resultActionPath = pathOf("tool_call_id"), pathOf("output.action.type")
	modelIDPath, googlePaths     = pathOf("response.model_id"), pathsOf("provider_metadata.google provider_metadata.vertex")
)

// A toolTally counts the uses of paid tools. A stream shows an item as it ends and again in the
// final reply, so the two are counted apart.
type toolTally struct {
	stated, listed, streamed map[string]int64
	seen                     map[[2]string]bool
	// steps adds up the uses of Vercel's steps.
	steps map[string]int64
}

func newToolTally() *toolTally {
	return &toolTally{map[string]int64{}, map[string]int64{}, map[string]int64{}, map[[2]string]bool{}, map[string]int64{}}
}

func (t *toolTally) read(holder *node) {
	t.readOwn(holder)
	if holder.at(typePath).text() == finishStep {
		addStep(t.steps, holder, nil)
	} else if steps := holder.at(stepsPath).list(); len(steps) > 0 {
		sum := map[string]int64{}
		for _, step := range steps {
			addStep(sum, step, step.at(contentPath).list())
		}
		for fee, count := range sum {
			t.steps[fee] = max(t.steps[fee], count)
		}
	}
}

// addStep adds the uses of one of Vercel's steps, each of which is a request to the provider.
func addStep(sum map[string]int64, step *node, parts []*node) {
	t := newToolTally()
	t.readOwn(step)
	for _, part := range parts {
		t.readResult(part)
	}
	for _, p := range googlePaths {
		t.readQueries(step.at(p), step.at(modelIDPath))
	}
	for fee := range feePaths {
		sum[fee] += t.count(fee)
	}
}

func (t *toolTally) readOwn(holder *node) {
	for fee, paths := range feePaths {
		if count := holder.count(paths); count > t.stated[fee] {
			t.stated[fee] = count
		}
	}
	listed := map[string]int64{}
	for _, item := range holder.at(outputPath).list() {
		if fee := feeOf(item); fee != "" {
			listed[fee]++
			t.listed[fee] = max(t.listed[fee], listed[fee])
		}
	}
	if item := holder.at(itemPath); item != nil && holder.at(typePath).text() == "response.output_item.done" {
		t.once(feeOf(item), item.at(idPath).text())
	}
	t.readResult(holder)
	for _, candidate := range holder.at(candidatesPath).list() {
		t.readQueries(candidate, holder.at(versionPath))
	}
}

// readResult counts a search of OpenAI's, in the form that Vercel gives it.
func (t *toolTally) readResult(part *node) {
	if part.at(executedPath).is('t') && part.at(typePath).text() == "tool-result" && part.at(resultActionPath).text() == "search" {
		t.once("web_search", part.at(callIDPath).text())
	}
}

// readQueries counts Gemini's searches.
func (t *toolTally) readQueries(candidate, model *node) {
	for _, query := range candidate.at(queriesPath).list() {
		switch text := query.text(); {
		case text == "":
		case strings.HasPrefix(model.text(), "gemini-2"):
			// These models charge for a grounded prompt, and later ones for each query.
			t.once("web_search", "prompt")
		default:
			t.once("web_search", text)
		}
	}
}

// once counts a use, unless it has an id that was seen before.
func (t *toolTally) once(fee, id string) {
	if key := [2]string{fee, id}; fee != "" && (id == "" || !t.seen[key]) {
		t.seen[key] = true
		t.streamed[fee]++
	}
}

// feeOf names the fee for an output item of OpenAI's responses, if it has one.
func feeOf(item *node) string {
	fee, isCall := strings.CutSuffix(item.at(typePath).text(), "_call")
	if !isCall || feePaths[fee] == nil || item.at(statusPath).text() == "failed" {
		return ""
	}
	// Reading a page that a search found is free.
	if action := item.at(actionPath).text(); action == "open_page" || action == "find_in_page" {
		return ""
	}
	return fee
}

// count prefers the provider's own count, which is what it bills.
func (t *toolTally) count(fee string) int64 {
	return min(max(t.steps[fee], cmp.Or(t.stated[fee], max(t.listed[fee], t.streamed[fee]))), bounds.MaxUses)
}

func (t *toolTally) uses() Uses {
	counts := map[string]int64{}
	for fee := range feePaths {
		counts[fee] = t.count(fee)
	}
	return UsesOf(counts)
}
