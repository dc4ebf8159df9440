package oracle

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/weir-limits/weir/gen/weir/v1"
)

// A drawer makes up the next step from what the oracle knows so far.
type drawer struct {
	*rand.Rand
	*world
	seed   uint64
	serial int
	zones  []string
	// method is the one whose request is being drawn, and key and record are those that it is about.
	method, key string
	record      recordID
	// recent is the last Admit. Most steps stay near it, since faults show where steps meet.
	recent *pb.AdmitRequest
	// undos has calls that take recent changes back.
	undos []proto.Message
	// planned has the kinds of the next steps, where those are not left to the weights.
	planned []string
}

// eves are the days on which a history starts, with a zone in which something is about to happen.
var eves = []struct{ day, zone string }{
	{"2026-01-30", "Asia/Kathmandu"}, {"2026-02-27", "Asia/Kolkata"}, {"2026-03-07", "America/New_York"}, {"2026-03-07", "America/Havana"},
	{"2026-03-28", "Europe/Berlin"}, {"2026-04-03", "Australia/Lord_Howe"}, {"2026-04-04", "America/Santiago"}, {"2026-09-05", "America/Santiago"},
	{"2026-10-02", "Australia/Lord_Howe"}, {"2026-10-31", "America/New_York"}, {"2026-10-31", "America/Havana"},
	{"2026-12-30", "Pacific/Kiritimati"}, {"2028-02-28", "Asia/Kathmandu"},
}

// weights says how often each step is drawn. Every method that changes something must be here.
var weights = map[string]float64{
	"Admit": 30, probe: 4, "BatchAdmit": 3, "Settle": 11, "BatchSettle": 2, "Renew": 6, "ListCounters": 6,
	"CreateGroup": .5, "UpdateGroup": 2.5, "DeleteGroup": .15,
	"CreateKey": .5, "RegisterKey": .3, "ImportKeys": .6, "UpdateKey": 1.2, "RotateKey": .4, "RevokeKey": .2,
	"PutEndUser": 4, "DeleteEndUser": .6, "PutUser": .8, "DeleteUser": .2, "PutModel": 1, "DeleteModel": .2,
	"MoveGroup": 1, "MoveKey": .6, "UpdateUser": .2, "UpdateEndUser": .3,
	"CreateGrant": 3, "WithdrawGrant": .5,
	undo: 1.5, race: 1.5, tick: 10, leap: 1.5,
	restart: .15, flushRedis: .5, coldStart: .15, checkLedger: .1,
}

// The steps that are drawn in a way of their own.
const (
	undo  = "undo"
	probe = "probe"
	race  = "race"
	tick  = "tick"
	leap  = "leap"
)

const stepsPerSeed = 300

// drawn returns the steps of a seed.
func drawn(seed uint64) func(*world) iter.Seq[step] {
	return func(w *world) iter.Seq[step] {
		return func(yield func(step) bool) {
			d := &drawer{Rand: rand.New(rand.NewPCG(seed, 0)), world: w, seed: seed}
			eve := pick(d, eves)
			start, _ := time.Parse(time.DateOnly, eve.day)
			d.zones = []string{eve.zone, eve.zone, pick(d, zones)}
			if !yield(step{event: setClock, at: start.UnixMilli() + d.Int64N(day)}) {
				return
			}
			kinds := slices.Sorted(maps.Keys(weights))
			d.planned = []string{"PutModel", "PutModel", "PutModel", "CreateGroup", "CreateGroup", "CreateGroup", "CreateKey", "RegisterKey", "PutEndUser", "PutUser"}
			for d.serial = 1; d.serial <= stepsPerSeed; d.serial++ {
				// Each step has numbers of its own, so that a race that goes the other way changes little.
				d.Rand = rand.New(rand.NewPCG(seed, uint64(d.serial)))
				kind := kinds[d.weighted(len(kinds), func(i int) float64 { return d.weight(kinds[i]) })]
				if len(d.planned) > 0 {
					kind, d.planned = d.planned[0], d.planned[1:]
				} else if method := methods[kind]; method != nil && changesConfiguration(method) && d.chance(.5) {
					// A change is often a detour: it sees some traffic, and is taken back.
					d.planned = append(slices.Repeat([]string{"Admit"}, 1+d.IntN(2)), pick(d, []string{"Settle", tick, probe}), undo, probe, "ListCounters")
				}
				if s, ok := d.step(kind); ok && !yield(s) {
					return
				}
			}
		}
	}
}

func (d *drawer) weight(kind string) float64 {
	if kind == "CreateGrant" && d.retryAt == never {
		// Only a grant ends a denial by a total.
		return 30
	}
	if weights[kind] >= 10 {
		return weights[kind]
	}
	return weights[kind] * d.taste(kind)
}

// step draws a step of some kind, if there is anything for it to work on.
func (d *drawer) step(kind string) (_ step, ok bool) {
	d.aim()
	if m := d.resume(); m != nil {
		return d.calling(m), true
	}
	switch {
	case d.leafGroup() == "" && kind != "PutModel":
		kind = "CreateGroup"
	case d.key == "" && kind != "PutModel" && kind != "CreateGroup":
		kind = "CreateKey"
	case kind == "DeleteEndUser" && len(d.records) == 0, kind == "DeleteUser" && len(d.users) == 0, kind == "DeleteModel" && len(d.models) == 0,
		kind == "WithdrawGrant" && len(d.grants) == 0,
		(kind == "Renew" || strings.HasSuffix(kind, "Settle")) && len(d.requests) == 0,
		kind == "Settle" && !slices.ContainsFunc(d.requests, func(r request) bool { return !r.settled() }) && d.chance(.7):
		return step{}, false
	}
	switch d.method = kind; kind {
	case restart, flushRedis, coldStart, checkLedger:
		return step{event: kind}, true
	case tick:
		return step{event: setClock, at: d.tick()}, true
	case leap:
		return step{event: setClock, at: d.leap()}, true
	case undo:
		return d.undo()
	case race:
		return d.race(), true
	case "CreateGrant":
		d.retryAt = 0
		return d.grant()
	case "Admit":
		return d.sending(d.admit()), true
	case probe:
		return d.calling(d.probe()), true
	case "ListCounters":
		m := cmp.Or(d.recent, d.admit())
		return d.calling(&pb.ListCountersRequest{Limit: new(int32(1000)), Key: d.key, Model: m.Model, EndUser: m.EndUser, ClientIp: m.ClientIp}), true
	}
	return d.calling(fill(d, newMessage(methods[kind].Input()))), true
}

// calling makes a step of requests, and names what they will make.
func (d *drawer) calling(requests ...proto.Message) (s step) {
	for i, m := range requests {
		c := call{d.IntN(2), "-", m}
		switch m.(type) {
		case *pb.CreateGroupRequest:
			c.name = fmt.Sprint("g", d.serial)
		case *pb.CreateKeyRequest, *pb.RegisterKeyRequest, *pb.ImportKeysRequest, *pb.RotateKeyRequest:
			c.name = fmt.Sprint("k", d.serial)
		case *pb.CreateGrantRequest:
			c.name = fmt.Sprint("t", d.serial)
		case *pb.AdmitRequest, *pb.BatchAdmitRequest:
			if c.name = fmt.Sprint("r", d.serial); len(requests) > 1 {
				c.name += fmt.Sprint(".", i)
			}
		}
		if inverse := d.inverse(m); inverse != nil && len(d.requests) > 0 {
			d.undos = append(d.undos, inverse)
		}
		s.calls = append(s.calls, c)
	}
	return s
}

// aim chooses the key and the record that the step is about.
func (d *drawer) aim() {
	live := slices.DeleteFunc(slices.Sorted(maps.Keys(d.keys)), func(id string) bool { return !d.keys[id].live(d.now) })
	if d.recent.GetGroup() == "" {
		d.key = d.secrets[d.recent.GetApiKey()].key
	}
	if !slices.Contains(live, d.key) || d.chance(.07) {
		d.key = pick(d, live)
	}
	d.record = pick(d, slices.SortedFunc(maps.Keys(d.records), func(a, b recordID) int { return cmp.Compare(a.group+a.endUser, b.group+b.endUser) }))
}

// leafGroup draws a live group, and more often a deep one.
func (d *drawer) leafGroup() string {
	var ids []string
	for _, id := range slices.Sorted(maps.Keys(d.groups)) {
		if depth := len(d.lineage(id)); !d.groups[id].deleted {
			ids = append(ids, slices.Repeat([]string{id}, depth*depth)...)
		}
	}
	return pick(d, ids)
}

func (d *drawer) nearGroup() string { return pick(d, d.lineage(d.keys[d.key].GroupId)) }

func (d *drawer) hasTier(group, tier string) bool {
	return slices.ContainsFunc(d.lineage(group), func(id string) bool { return d.groups[id].Policy.GetTiers()[tier] != nil })
}

// inverse returns the call that takes a change back, if there is one.
func (d *drawer) inverse(m proto.Message) proto.Message {
	switch m := m.(type) {
	case *pb.UpdateGroupRequest:
		old := d.groups[m.GroupId]
		return &pb.UpdateGroupRequest{GroupId: m.GroupId, Models: old.Models, Policy: old.Policy, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"models", "policy"}}}
	case *pb.MoveGroupRequest:
		return &pb.MoveGroupRequest{GroupId: m.GroupId, ParentGroupId: new(d.groups[m.GroupId].Hierarchy.GetParentGroupId())}
	case *pb.UpdateKeyRequest:
		old := d.keys[m.Prefix]
		return &pb.UpdateKeyRequest{GroupId: m.GroupId, Prefix: m.Prefix, UserId: old.UserId, Policy: old.Policy, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"user_id", "policy"}}}
	case *pb.PutEndUserRequest, *pb.DeleteEndUserRequest:
		id := updated(&pb.DeleteEndUserRequest{}, m, nil)
		if old := d.records[recordID{id.GroupId, id.EndUser}]; old != nil {
			return old
		}
		return id
	case *pb.PutUserRequest, *pb.DeleteUserRequest:
		id := updated(&pb.DeleteUserRequest{}, m, nil)
		if old := d.users[id.UserId]; old != nil {
			return &pb.PutUserRequest{UserId: id.UserId, Policy: old}
		}
		return id
	case *pb.PutModelRequest, *pb.DeleteModelRequest:
		id := updated(&pb.DeleteModelRequest{}, m, nil)
		if old := d.models[id.Slug]; old != nil {
			return old
		}
		return id
	}
	return nil
}

// undo takes back one of the last changes, unless what it was about has gone.
func (d *drawer) undo() (_ step, ok bool) {
	if len(d.undos) == 0 {
		return step{}, false
	}
	i := max(0, len(d.undos)-pick(d, []int{1, 1, 1, 2}))
	m := d.undos[i]
	d.undos = slices.Delete(d.undos, i, i+1)
	switch m := m.(type) {
	case *pb.UpdateGroupRequest:
		ok = !d.groups[m.GroupId].deleted
	case *pb.UpdateKeyRequest:
		ok = !d.keys[m.Prefix].revoked && d.keys[m.Prefix].GroupId == m.GroupId
	case *pb.MoveGroupRequest:
		ok = !d.groups[m.GroupId].deleted && (m.GetParentGroupId() == "" || !d.groups[*m.ParentGroupId].deleted)
	case *pb.PutEndUserRequest:
		ok = !d.groups[m.GroupId].deleted && (m.Tier == nil || d.hasTier(m.GroupId, *m.Tier))
	case *pb.DeleteEndUserRequest:
		ok = d.records[recordID{m.GroupId, m.EndUser}] != nil
	case *pb.DeleteUserRequest:
		ok = d.users[m.UserId] != nil
	case *pb.DeleteModelRequest:
		ok = d.models[m.Slug] != nil
	default:
		ok = true
	}
	if !ok {
		return step{}, false
	}
	return d.calling(m), true
}
