package oracle

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"sync"
	"testing"
	"time"

	"connectrpc.com/connect"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A run takes one history through a site and through the oracle.
type run struct {
	*site
	*world
	done history
}

// play runs steps until one fails, and then, if asked, the checks that end a history. It returns
// the steps that it ran.
func play(t testing.TB, m mode, steps func(*world) iter.Seq[step], end bool) (history, tally, *failure) {
	r := &run{site: &site{TB: t}, world: newWorld()}
	f := guard(2*patience, func() *failure { r.open(m); return nil })
	if f == nil {
		f = r.takeAll(steps(r.world))
	}
	if f == nil && end {
		f = r.takeAll(r.ending)
	}
	if f != nil {
		// A server that has failed may never stop.
		r.close(time.Second)
		return r.done, nil, cmp.Or(r.panicked(), f)
	}
	return r.done, r.seen, cmp.Or(r.close(2*patience), r.panicked())
}

func (r *run) takeAll(steps iter.Seq[step]) *failure {
	for s := range steps {
		// A history that has been cut down may name something that it no longer makes.
		if slices.ContainsFunc(s.calls, func(c call) bool { _, unbound := translate(c.request, r.actual); return unbound }) {
			continue
		}
		r.done = append(r.done, s)
		if f := guard(2*patience, func() *failure { return r.take(s) }); f != nil {
			return f
		}
	}
	return nil
}

func (r *run) take(s step) *failure {
	defer func() { r.moveTo(r.weir.Clock.Now().UnixMilli()) }()
	r.moveTo(r.weir.Clock.Now().UnixMilli())
	shared := r.weir.Config.Shared()
	switch s.event {
	case "":
		return r.takeCalls(s.calls)
	case setClock:
		r.weir.Clock.Advance(time.Duration(max(0, s.at-r.now)) * time.Millisecond)
	case checkLedger:
		return r.compareLedger()
	case restart:
		r.weir.RestartServers()
		r.lose(!shared, false)
	case flushRedis:
		r.weir.FlushRedis()
		r.lose(shared, shared)
	case coldStart:
		r.weir.Restart()
		r.lose(true, shared)
	}
	r.seen.add("event " + s.event)
	return nil
}

func (r *run) takeCalls(calls []call) *failure {
	answers := make([]answer, len(calls))
	var running sync.WaitGroup
	for i, c := range calls {
		if _, settles := c.request.(*pb.SettleRequest); settles && i > 0 {
			// This gives an Admit the time to join a queue. Either order is right.
			time.Sleep(20 * time.Millisecond)
		}
		running.Go(func() { answers[i] = r.send(c) })
	}
	running.Wait()
	var items []answer
	for _, a := range answers {
		if a.failure != nil {
			return a.failure
		}
		if a.response != nil {
			r.seen.addFields(a.request)
		}
		items = append(items, unbatch(a)...)
	}
	for i := range items {
		if items[i].failure != nil {
			return items[i].failure
		}
		r.learnNames(&items[i])
	}
	if f := r.judgeInSomeOrder(items); f != nil {
		return f
	}
	if changesConfiguration(calls[0].method()) {
		// A management read brings the other replica up to date.
		r.weir.On(calls[0].replica + 1).Get("/v1/workspace")
		r.weir.Clock.Advance(time.Millisecond)
	}
	return nil
}

// unbatch turns the answer to a batch into one for each item. An Admit that must wait has a nil
// *AdmitResponse.
func unbatch(a answer) (items []answer) {
	add := func(item answer, err *pb.ItemError) {
		if item.name = fmt.Sprint(a.name, ".", len(items)); err != nil {
			item.response, item.refusal = nil, connect.Code(err.RpcCode).String()+": "+err.Detail.GetMessage()
		}
		if err != nil && connect.Code(err.RpcCode) != connect.CodeFailedPrecondition {
			item.failure = failf("failed item", "%s", item.refusal)
		}
		items = append(items, item)
	}
	asked := 1
	switch response := a.response.(type) {
	case *pb.BatchAdmitResponse:
		requests := a.request.(*pb.BatchAdmitRequest).Requests
		asked = len(requests)
		for i, result := range response.Results[:min(asked, len(response.Results))] {
			add(answer{call: call{request: requests[i]}, response: result.GetResponse()}, result.GetError())
		}
	case *pb.BatchSettleResponse:
		requests := a.request.(*pb.BatchSettleRequest).Requests
		asked = len(requests)
		for i, result := range response.Results[:min(asked, len(response.Results))] {
			add(answer{call: call{request: requests[i]}, response: result.GetResponse()}, result.GetError())
		}
	default:
		items = []answer{a}
	}
	if len(items) != asked {
		return []answer{{failure: failf("wrong reply", "a batch of %d has %d results", asked, len(items))}}
	}
	return items
}

// learnNames binds what a call made to the call's name, and puts names in its response.
func (r *run) learnNames(a *answer) {
	switch response := a.response.(type) {
	case nil:
		return
	case *pb.CreateGroupResponse:
		r.bind(a.name, response.Group.GetId())
	case *pb.CreateKeyResponse:
		r.bind(a.name, response.Prefix)
		r.bind(a.name+".secret", response.ApiKey)
	case *pb.RegisterKeyResponse:
		secret := a.request.(*pb.RegisterKeyRequest).Key
		r.bind(a.name, secret[:min(16, len(secret))])
		r.bind(a.name+".secret", secret)
	case *pb.ImportKeysResponse:
		if item := response.Items[0]; !item.Skipped && item.Prefix != "" {
			r.bind(a.name, item.Prefix)
			r.bind(a.name+".secret", importedSecret(a.name))
		}
	case *pb.CreateGrantResponse:
		r.bind(a.name, response.Grant.GetId())
	case *pb.RotateKeyResponse:
		r.bind(a.name+".secret", response.ApiKey)
	case *pb.AdmitResponse:
		r.bind(a.name, response.GetReservation())
	}
	if secret, made := r.actual[a.name+".secret"]; made {
		r.bind(a.name+".sha256", hexHash(secret))
	}
	a.response, _ = translate(a.response, r.names)
}

// judgeInSomeOrder accepts answers that are right if their calls ran one at a time, in any order.
// That goes for a batch too, in which a request that falls back, or meets a quota that is being
// rebuilt, is decided after the others.
func (r *run) judgeInSomeOrder(items []answer) (first *failure) {
	if len(items) == 1 {
		return r.judge(items[0], true)
	}
	var try func(w *world, left []answer) bool
	try = func(w *world, left []answer) bool {
		if len(left) == 0 {
			*r.world = *w
			return true
		}
		for i, item := range left {
			next := w.fork()
			if f := next.judge(item, false); f != nil {
				first = cmp.Or(first, failf(f.kind, "%s, and no other order explains it: %s", item.name, f.text))
			} else if try(next, slices.Delete(slices.Clone(left), i, i+1)) {
				return true
			}
		}
		return false
	}
	if try(r.world, items) {
		return nil
	}
	return first
}

// judge checks an answer and takes it into the history. alone says that nothing ran beside it.
func (w *world) judge(a answer, alone bool) *failure {
	switch request := a.request.(type) {
	case *pb.SettleRequest:
		return w.judgeSettle(request, a)
	case *pb.CreateGrantRequest:
		return w.judgeGrant(request, a)
	case *pb.RenewRequest:
		return w.judgeRenew(request, a)
	case *pb.AdmitRequest:
		if response, ok := a.response.(*pb.AdmitResponse); ok {
			return w.judgeAdmit(request, response, alone)
		}
	case *pb.ListCountersRequest:
		if response, ok := a.response.(*pb.ListCountersResponse); ok {
			return w.judgeCounters(request, response)
		}
	default:
		return w.judgeChange(a)
	}
	return failf("refused", "%s", a.refusal)
}
