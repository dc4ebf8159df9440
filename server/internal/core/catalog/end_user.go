package catalog

import (
	"iter"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// EndUser is the record of one end user on a group.
type EndUser struct {
	Spec   *weirv1.EndUser
	record *policy.Record
	state
}

func parseEndUser(spec *weirv1.EndUser, st state) (*EndUser, error) {
	limits, err := policy.ParseLimits("limits", spec.Limits)
	record := &policy.Record{Limits: limits, Tier: spec.GetTier(), Recounted: st.Recounted, Disabled: spec.GetDisabled(), KeepsDefaults: spec.GetDefaultLimits()}
	return &EndUser{spec, record, st}, err
}

func (w *Workspace) setEndUser(spec *weirv1.EndUser, st state) error {
	record, err := parseEndUser(spec, st)
	if err == nil {
		setOrDelete(&w.endUsers, joinKey(spec.GroupId, spec.EndUser), record, st.live())
	}
	return err
}

// EndUser returns an end user's record on a group.
func (w *Workspace) EndUser(groupID, endUser string) (*EndUser, error) {
	if _, err := w.Group(groupID); err != nil {
		return nil, err
	}
	if record, ok := w.endUsers.Get(joinKey(groupID, endUser)); ok {
		return record, nil
	}
	return nil, fault.Missing("end_user", "end-user record")
}

// EndUsers yields a group's records, by name.
func (w *Workspace) EndUsers(groupID string) iter.Seq[*EndUser] {
	return valuesWithPrefix(&w.endUsers, joinKey(groupID, ""))
}

// ListEndUsers returns a page of EndUsers.
func (w *Workspace) ListEndUsers(page Page, groupID string) ([]*weirv1.EndUser, *weirv1.Pagination) {
	return paged(&w.endUsers, joinKey(groupID, ""), page, func(e *EndUser) *weirv1.EndUser { return e.Spec })
}

// Records returns an end user's record, or nil, for each group of a lineage. It returns nothing if
// there is none at all.
func (w *Workspace) Records(lineage policy.Lineage, endUser string) (records []*policy.Record) {
	if endUser == "" || w.endUsers.Len() == 0 {
		return nil
	}
	for level, group := range lineage.Groups {
		if found, ok := w.endUsers.Get(joinKey(group.ID, endUser)); ok {
			if records == nil {
				records = make([]*policy.Record, len(lineage.Groups))
			}
			records[level] = found.record
		}
	}
	return records
}

// PutEndUser creates or replaces a record, and gives spec its stored form.
func (tx *Tx) PutEndUser(spec *weirv1.EndUser) error {
	group, err := tx.Group(spec.GroupId)
	if err != nil {
		return err
	}
	spec.Tier = orUnset(spec.Tier)
	next, err := parseEndUser(spec, state{})
	if err = fault.First(fault.RequiredText("end_user", spec.EndUser), fault.Text("tier", spec.GetTier()), err); err != nil {
		return err
	}
	if spec.Tier != nil && len(spec.Limits) > 0 {
		return fault.Field("tier", "cannot be given together with limits")
	}
	if spec.GetDefaultLimits() && (spec.Tier != nil || len(spec.Limits) > 0) {
		return fault.Field("default_limits", "cannot be given together with limits or a tier")
	}
	if spec.Tier != nil && !tx.Lineage(group).HasTier(*spec.Tier) {
		return fault.Field("tier", "must be a tier in the policy of the group or an ancestor")
	}
	old, err := tx.EndUser(spec.GroupId, spec.EndUser)
	if err != nil {
		old = &EndUser{record: &policy.Record{}}
	}
	ResolveEndUser(spec, old.record.Disabled)
	st := tx.recounted(old.state, old.record.Quotas(), next.record.Quotas())
	return tx.put(upsertAction(err == nil), endUserKind, endUserID(spec), spec, st)
}

// DeleteEndUser removes a record, and returns it.
func (tx *Tx) DeleteEndUser(groupID, endUser string) (*EndUser, error) {
	old, err := tx.EndUser(groupID, endUser)
	if err != nil {
		return nil, err
	}
	return old, tx.put("delete", endUserKind, endUserID(old.Spec), old.Spec, tx.deleted(old.state))
}

func endUserID(spec *weirv1.EndUser) string { return spec.GroupId + "/" + spec.EndUser }
