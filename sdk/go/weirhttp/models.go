package weirhttp

import (
	"net/http"
	"slices"

	"github.com/weir-limits/weir/internal/exchange"
)

// listModels answers with what the caller may call, or with one of those if slug is set.
func (m *middleware) listModels(w http.ResponseWriter, r *http.Request, caller exchange.Caller, slug string) error {
	access, err := caller.Access(r.Context(), m.client)
	if err != nil {
		return err
	}
	slugs := access.Models
	if (access.AnyModel || len(access.Families) > 0) && m.options.Models != nil {
		slugs = slices.DeleteFunc(slices.Concat(slugs, m.options.Models(r.Context())), func(slug string) bool { return !access.Allows(slug) })
		slices.Sort(slugs)
		slugs = slices.Compact(slugs)
	}
	describe := func(slug string) map[string]any {
		if speaksAnthropic(r) {
			return map[string]any{"id": slug, "type": "model", "display_name": slug, "created_at": "1970-01-01T00:00:00Z"}
		}
		return map[string]any{"id": slug, "object": "model", "created": 0, "owned_by": "weir"}
	}
	if slug != "" {
		if !slices.Contains(slugs, slug) {
			return &exchange.Refusal{Status: http.StatusNotFound, Code: "model_not_found", Param: "model", Message: "This key has no such model."}
		}
		writeJSON(w, http.StatusOK, describe(slug))
		return nil
	}
	models := make([]map[string]any, len(slugs))
	for i, slug := range slugs {
		models[i] = describe(slug)
	}
	writeJSON(w, http.StatusOK, map[string]any{"object": "list", "data": models, "has_more": false})
	return nil
}
