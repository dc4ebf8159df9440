package simulate

import (
	"fmt"

	"github.com/dustin/go-humanize"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// caveats says what an answer cannot know.
func caveats(answer *weirv1.SimulateConfigResponse) []string {
	denied := "Requests that were denied at the time are not in the ledger"
	if n := answer.DeniedAtTheTime; n > 0 {
		denied += fmt.Sprintf(" (%s in this range)", humanize.Comma(n))
	}
	return []string{
		denied + ", so it cannot show what a looser limit would let in.",
		"Callers are not taken to retry, slow down or accept a shorter answer. A request that once fell back counts as one for the model that it got.",
		"Both sides use today's keys, tree and grants for the whole range, and price each request again.",
	}
}
