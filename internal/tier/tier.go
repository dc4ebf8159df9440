// Package tier turns the providers' spellings of a service tier into the names that prices use.
package tier

import (
	"regexp"
	"strings"
)

// Fast is the tier of Anthropic's fast mode, which that API calls a speed.
const Fast = "fast"

var spelling = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

// Name returns the name of a tier, or "" if the text does not settle which tier it is.
func Name(text string) string {
	if !spelling.MatchString(text) {
		return ""
	}
	// Vertex AI writes ON_DEMAND_PRIORITY and ON_DEMAND_FLEX.
	switch name := strings.TrimPrefix(strings.ToLower(text), "on_demand_"); {
	case name == "auto" || strings.HasSuffix(name, "unspecified"):
		return ""
	case name == "fast":
		// This is OpenAI's other name for its priority tier.
		return "priority"
	default:
		return name
	}
}
