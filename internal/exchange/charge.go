package exchange

import (
	"cmp"
	"maps"

	weir "github.com/weir-limits/weir/sdk/go"
)

// Settle charges for what has passed, if that is not done yet, and ends [Exchange.Context].
func (x *Exchange) Settle() {
	x.charge()
	x.cancel()
}

// refund closes the reservations of a request that is not sent after all.
func (x *Exchange) refund() {
	defer x.cancel()
	guards := []*weir.Guard{x.guard}
	for _, s := range x.toolModels {
		guards = append(guards, s.guard)
	}
	for _, guard := range guards {
		if guard != nil {
			guard.NothingUsed()
			guard.Done(nil)
		}
	}
}

func (x *Exchange) charge() {
	if x.settled {
		return
	}
	x.settled = true
	x.readOnFor.Store(int64(drainTime))
	usage, ran := x.used()
	uses := x.uses(usage.Uses, ran)
	for _, s := range x.toolModels {
		s.settle(x.report.toolModels[s.kind], uses[s.kind], x.request.estimate.InputTokens)
		delete(uses, s.kind)
	}
	if ran {
		usage.Uses, usage.ServiceTier = weir.UsesOf(uses), cmp.Or(usage.ServiceTier, x.request.assumedTier())
		x.guard.Report(usage)
	} else {
		x.guard.NothingUsed()
	}
	x.guard.Done(nil)
}

// used returns the tokens to charge, or false if the upstream failed before it wrote anything.
func (x *Exchange) used() (usage weir.Usage, ran bool) {
	c, left := x.request, x.customer.Err() != nil
	shown, final := new(newProgress(x.sentAt)), false
	switch {
	case x.failure != nil:
		return x.failure.failedGeneration(c)
	case x.stream != nil:
		usage, ran = x.stream.used(c.estimate)
		shown, final = &x.stream.progress, x.stream.final()
	case x.whole != nil:
		usage, ran = x.whole.used(c, &x.report)
		final = x.whole.complete
	}
	if final {
		return usage, ran
	}
	switch {
	case !c.route.generates():
	case left:
		x.addHidden(&usage, shown, x.now())
	case shown.answer.empty():
	case !shown.finished && (x.stream.failed || !x.stream.ended):
		// A customer can make some gateways break off, as by having the model repeat itself.
		x.addHidden(&usage, shown, shown.answeredAt)
	case (c.signs.reasons || shown.reasoned) && shown.thoughts.empty():
		// The upstream reports no usage, and hides its reasoning.
		x.addHidden(&usage, shown, shown.answeredAt)
	}
	if stated, _ := x.report.reader.Usage(); left && stated.InputTokens == 0 {
		c.assumeInput(&usage)
		usage.InputTokens = max(usage.InputTokens, x.leastInput)
	}
	return usage, ran || left
}

// uses returns how often each paid tool ran. Without a final usage, one that had begun counts.
func (x *Exchange) uses(reported weir.Uses, ran bool) map[string]int64 {
	uses := map[string]int64{}
	if !ran {
		return uses
	}
	maps.Copy(uses, reported.Map())
	if x.stream != nil {
		for tool, count := range x.stream.begun {
			if !x.stream.final() || tool == advisor {
				uses[tool] = max(uses[tool], count)
			}
		}
	}
	if x.request.tools.container {
		uses[codeInterpreter] = max(uses[codeInterpreter], 1)
	}
	return uses
}
