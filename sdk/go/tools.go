package weir

import (
	"cmp"
	"strings"
)

// maxUses is far above any real count, and keeps a wild one from costing more than Settle takes.
const maxUses = 10_000

// feePaths says where in a holder a provider states how often a paid tool was used.
var feePaths = map[string][]path{
	"web_search": pathsOf(`usage.server_tool_use.web_search_requests usage.server_tool_use_details.web_search_requests
		usage.prompt_tokens_details.web_search_requests usage.server_side_tool_usage_details.web_search_calls
		usage.x_tools.web_search.count usage.plugins.search.count usage.connectors.web_search
		usage.grounding_tool_count.type=google_search.count tool_usage.web_search.num_requests
		response_metadata.usage.server_tool_use.web_search_requests usage.raw.server_tool_use.web_search_requests`),
	"web_fetch":   pathsOf(`usage.server_tool_use.web_fetch_requests`),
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
)

// A toolTally counts the uses of paid tools. A stream shows an item as it ends and again in the
// final reply, so the two are counted apart.
type toolTally struct {
	stated, listed, streamed map[string]int64
	seen                     map[[2]string]bool
}

func newToolTally() *toolTally {
	return &toolTally{map[string]int64{}, map[string]int64{}, map[string]int64{}, map[[2]string]bool{}}
}

func (t *toolTally) read(holder *node) {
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
	for _, candidate := range holder.at(candidatesPath).list() {
		for _, query := range candidate.at(queriesPath).list() {
			switch text := query.text(); {
			case text == "":
			case strings.HasPrefix(holder.at(versionPath).text(), "gemini-2"):
				// These models charge for a grounded prompt, and later ones for each query.
				t.once("web_search", "prompt")
			default:
				t.once("web_search", text)
			}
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

// uses prefers the provider's own count, which is what it bills.
func (t *toolTally) uses() Uses {
	counts := map[string]int64{}
	for fee := range feePaths {
		counts[fee] = min(cmp.Or(t.stated[fee], max(t.listed[fee], t.streamed[fee])), maxUses)
	}
	return UsesOf(counts)
}
