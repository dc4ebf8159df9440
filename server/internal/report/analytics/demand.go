package analytics

import (
	"fmt"
	"hash/maphash"
	"iter"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weir-limits/weir/server/internal/core/admission"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/ledger"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// cell is who made a request, as far as that matters to one limit. The subject is an end user or an address.
type cell struct{ group, model, subject string }

// demand is the requests that a limit's size is about. One limit can stand for many counters: those of each end
// user or address, of each heir in an independent tree, and of each model under "*".
type demand struct {
	admission.Reading
	w *catalog.Workspace
	// usage selects at least those requests, and has no split.
	usage ledger.Query
	// These say who has a counter of their own.
	eachGroup, eachModel bool
	eachSubject          ledger.Split
	// heirs has the group and its descendants if they can inherit the limit, and recorded the end users who may
	// have another in its place.
	heirs, recorded map[string]bool
	bound           map[cell]bool
	// tier is set if the limit is a tier's. It then binds that tier's members alone.
	tier string
	newcomers
	// name is alike for demands whose counters hold the same.
	name string
	// steps has the totals of usage in a study's range, once step is set.
	steps []ledger.Total
	step  int64
}

var digestSeed = maphash.MakeSeed()

// demandOf leaves out the requests that were not admitted under top, if that is set.
func demandOf(w *catalog.Workspace, top string, limit admission.Reading) *demand {
	d, c := &demand{Reading: limit, w: w, bound: map[cell]bool{}}, limit.Counter
	subject := limit.Subjects.Of(c)
	if d.tier = tierOf(limit.Rule); subject == Anyone {
		subject = ""
	}
	if d.usage.Filter, d.eachSubject = limit.Usage(subject); subject != "" {
		d.eachSubject = ledger.Together
	} else if d.eachGroup = c.PerGroup; c.PerGroup {
		// Each group below the one that was read has counters of its own under the same limit.
		d.usage.Group, d.usage.Subtree = "", d.usage.Group
	}
	if d.eachModel = c.Model == policy.AnyModel; d.eachModel {
		d.usage.Model = ""
	}
	var digest maphash.Hash
	digest.SetSeed(digestSeed)
	if g := w.AnyGroup(c.Scope.ID); g != nil && c.Scope.Kind == policy.GroupScope {
		d.survey(g, &digest)
	}
	d.usage.Workspace, d.usage.Within = w.ID, top
	d.name = fmt.Sprintf("%q %+q %v %v %v %q %x", w.ID, fmt.Sprint(d.usage.Filter), d.eachGroup, d.eachModel, d.eachSubject, d.kind(), digest.Sum64())
	return d
}

// kind tells the limit from the others on the same requests, whatever its size.
func (d *demand) kind() string {
	return fmt.Sprint(d.Counter.Scope.ID, " ", d.Rule.Type, d.Rule.Unit, d.Rule.Soft, d.Rule.Source, d.Rule.Zone(), " ", d.tier)
}

// survey finds the heirs and the records around a group, and digests all that binds depends on.
func (d *demand) survey(g *catalog.Group, digest *maphash.Hash) {
	replaceable := d.Counter.Subject == policy.EachEndUser
	if d.Counter.Subtree && !replaceable && !d.eachModel {
		return
	}
	groups := d.w.Subtree(g)
	if !d.Counter.Subtree && len(groups) > 1 {
		d.heirs, d.eachGroup, d.usage.Group = map[string]bool{}, true, ""
		for _, heir := range groups {
			d.heirs[heir.ID()], d.usage.Groups = true, append(d.usage.Groups, heir.ID())
		}
	}
	for above := d.w.AnyGroup(g.ParentID()); above != nil; above = d.w.AnyGroup(above.ParentID()) {
		groups = append(groups, above)
	}
	d.recorded = map[string]bool{}
	var spec []byte
	for _, g := range groups {
		// What has been stored can be written.
		spec, _ = proto.MarshalOptions{Deterministic: true}.MarshalAppend(spec[:0], g.Spec)
		_, _ = digest.Write(spec)
		for record := range d.w.EndUsers(g.ID()) {
			if !replaceable {
				break
			}
			d.recorded[record.Spec.EndUser] = true
			maphash.WriteComparable(digest, [2]string{record.Spec.EndUser, record.Spec.GetTier()})
			maphash.WriteComparable(digest, record.Spec.GetDefaultLimits())
		}
	}
}

func (d *demand) asksGroup() bool { return d.eachGroup || len(d.recorded) > 0 }

func (d *demand) asksModel() bool {
	return d.eachModel || d.heirs != nil && d.Counter.Family.Prefix != ""
}

// split parts the usage into cells. It is Together for a limit that has one counter and binds all of its requests.
func (d *demand) split() ledger.Split {
	var columns []ledger.Split
	if d.asksGroup() {
		columns = append(columns, ledger.ByGroup)
	}
	if d.asksModel() {
		columns = append(columns, ledger.ByModel)
	}
	if d.eachSubject != ledger.Together {
		columns = append(columns, d.eachSubject)
	}
	return ledger.ByAll(columns...)
}

// selects reports whether usage has an entry.
func (d *demand) selects(e *ledger.Entry) bool {
	return d.usage.Matches(e) && (d.heirs == nil || d.heirs[e.Group])
}

// counterOf names the counter that an entry of usage is in. It is in none without the subject.
func (d *demand) counterOf(e *ledger.Entry) (at cell, counted bool) {
	if d.eachGroup {
		at.group = e.Group
	}
	if d.eachModel {
		at.model = e.Model
	}
	switch d.eachSubject {
	case ledger.ByEndUser:
		at.subject = e.EndUser
	case ledger.ByIP:
		at.subject = e.IP
	}
	return at, at.subject != "" || d.eachSubject == ledger.Together
}

// sum gathers by counter the totals of the split, and any of newcomers. It leaves out the counters that met no
// request which the limit binds.
func (d *demand) sum(totals []ledger.Total, brought iter.Seq2[*ledger.Entry, ledger.Total]) map[cell]ledger.Total {
	sums, bound, split := map[cell]ledger.Total{}, map[cell]bool{}, d.split()
	add := func(e *ledger.Entry, t ledger.Total) {
		if at, counted := d.counterOf(e); counted {
			sum, known := sums[at]
			if sum.Add(t); !known || t.Start < sum.Start {
				sum.Start = t.Start
			}
			sums[at], bound[at] = sum, bound[at] || d.binds(e)
		}
	}
	var e ledger.Entry
	for _, t := range totals {
		e = split.Entry(t.Value)
		add(&e, t)
	}
	if brought != nil {
		for e, t := range brought {
			add(e, t)
		}
	}
	maps.DeleteFunc(sums, func(at cell, _ ledger.Total) bool { return !bound[at] })
	return sums
}

// binds reports whether the limit would be in force, today, for an entry of usage. It is not if a nearer group,
// a tier, a record or another slug has its own.
func (d *demand) binds(e *ledger.Entry) bool {
	at := cell{d.Counter.Scope.ID, d.Counter.Model, d.usage.EndUser}
	if d.asksGroup() {
		at.group = e.Group
	}
	if d.asksModel() {
		at.model = e.Model
	}
	if d.recorded[e.EndUser] {
		at.subject = e.EndUser
	}
	if d.tier != "" && at.subject == "" {
		return false
	}
	if d.heirs == nil && !d.eachModel && (at.subject == "" || len(d.recorded) == 0) {
		return true
	}
	bound, known := d.bound[at]
	if !known {
		probe := admission.Probe{Group: at.group, Model: at.model, Subjects: policy.Subjects{EndUser: at.subject}}
		bound = slices.ContainsFunc(probe.Plan(d.w, time.UnixMilli(d.At)).Sites, func(site *policy.Site) bool {
			return slices.ContainsFunc(site.Counters, func(c *policy.Counter) bool { return d.isOn(c, at) })
		})
		d.bound[at] = bound
	}
	return bound
}

// isOn reports whether a counter that a cell's requests meet is under the limit.
func (d *demand) isOn(c *policy.Counter, at cell) bool {
	holder := d.Counter.Scope.ID
	if d.heirs != nil {
		holder = at.group
	}
	if c.Scope.Kind != policy.GroupScope || c.Scope.ID != holder || c.Subject != d.Counter.Subject {
		return false
	}
	alike := func(l *policy.Limit) bool {
		return l.Type == d.Rule.Type && l.Unit == d.Rule.Unit && l.Soft == d.Rule.Soft
	}
	return slices.ContainsFunc(c.Rules, func(r policy.Rule) bool {
		switch {
		case !alike(r.Limit):
			return false
		case d.heirs[r.Owner.ID] && r.Owner.ID != d.Counter.Scope.ID:
			// An heir's schedule gives the limit back at other times.
			return r.Source == "schedule" && (d.Rule.Source == "limits" || d.Rule.Source == "schedule") && !slices.ContainsFunc(r.Owner.Limits(), alike)
		}
		return r.Source == d.Rule.Source && tierOf(&r) == d.tier && (!d.eachModel || r.Owner.Models.Match(at.model) == policy.AnyModel)
	})
}
