// Package bounds holds the numbers of the admission API that the server, the Go SDK and the proxy must agree on.
package bounds

import (
	"math"
	"time"
)

const (
	// MaxBatchItems is the most requests in one BatchAdmit or BatchSettle.
	MaxBatchItems = 1000
	// MaxItemBytes is the size of the largest Admit or Settle, alone or in a batch.
	MaxItemBytes = 64 << 10
	// MaxChoices is the most answers that can share one output cap.
	MaxChoices = 65_536
	// MaxPrompts is the most prompts that one Settle may list.
	MaxPrompts = 128
	// MaxUses is the most uses of one paid tool that are read from a reply. It is far above any real count, and
	// keeps a wild one from costing more than Settle accepts.
	MaxUses = 10_000
	// MaxQueueWait is the longest that the server holds a call under the action QUEUE.
	MaxQueueWait = 60 * time.Second
	// UnknownModelOutput is taken for the longest answer of a model whose record has no max_output_tokens.
	UnknownModelOutput = 32_768
)

// OutputAhead is how much output to reserve for a stream that has outgrown its reservation: a quarter more than
// it has written, and at least 256 tokens more.
func OutputAhead(written int64) int64 { return min(written+max(written/4, 256), math.MaxInt32) }
