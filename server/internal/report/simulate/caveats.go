package simulate

import (
	"fmt"

	"github.com/dustin/go-humanize"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// caveats says what an answer cannot know.
func (r *run) caveats(answer *weirv1.SimulateConfigResponse) []string {
	denied := "Requests that were denied at the time are not in the ledger"
	if n := answer.DeniedAtTheTime; n > 0 {
		denied += fmt.Sprintf(" (%s in this range)", humanize.Comma(n))
	}
	all := []string{
		denied + ", so it cannot show what a looser limit would let in.",
		"Callers are not taken to retry, slow down or accept a shorter answer. A request that once fell back counts as one for the model that it got.",
		"Both sides use today's keys and tree for the whole range, and price each request again.",
		"A request holds its first estimate until it is settled, so a stream that a smaller budget or quota would have cut short runs to its end.",
	}
	if n := r.resets(); n > 0 {
		all = append(all, fmt.Sprintf("A reset (%s in this range) gives back what had really been used, even if the replay has used less, so it may hide denials.", humanize.Comma(n)))
	}
	if r.lacksOpen {
		all = append(all, "The requests that are still open could not all be listed, so some of them take no room.")
	}
	return all
}

// resets counts the resets that were made in the range that has been replayed.
func (r *run) resets() (n int64) {
	for _, changes := range r.Today.GrantHistory() {
		for _, change := range changes {
			if change.Reset > 0 && change.Since >= r.From/1000 && change.Since <= r.reached/1000 {
				n++
			}
		}
	}
	return n
}
