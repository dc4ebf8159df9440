package console

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

// scope is the page of a group, key, user, end user or model.
type scope struct {
	Kind, Layer string
	Paused      bool
	// Lapse says that a key is expired or revoked.
	Lapse string
	// Actions are shown to those who may manage. The last is the main one.
	Actions []link
	// Edit is where limits are added, and Remove ends the thing.
	Edit   string
	Remove link
	Facts  []fact
	// Warnings has the settings that do not do what they seem to.
	Warnings []*weirv1.ConfigWarning
	Policy   policyView
	// Price is set on the page of a model that has one.
	Price *priceTable

	Why *why
	// Live is nil if there is no counter to read.
	Live    *live
	Sizings *sizings
	Grants  panel[listing[grantRow]]
	Report  *report

	// Group is set on a group's page, and Keys on a user's.
	Group *groupContents
	Keys  []keyRow
}

// showScope completes a scope's page with its live limits and its traffic.
func (v *visit) showScope(p page, s *scope, f filter, dimension string) error {
	// An end user has counters only within a group.
	revoked := s.Lapse == catalog.KeyRevoked
	if !revoked && (f["end_user"] == "" || f["group_id"] != "") {
		s.Live = v.live(f)
		s.Sizings = v.sizings(f, "")
	}
	if !revoked && f["model"] == "" {
		s.Grants = panelOf(v, func() (listing[grantRow], error) { return v.grants(f) })
	}
	s.Report = v.report(f, dimension)
	s.Why = v.why(f, s.Report.Period)
	v.keepOffered(s)
	p.template, p.Data = "scope", s
	return v.render(p)
}

// keyRow is a key in a list.
type keyRow struct {
	link
	Key     *weirv1.Key
	Group   link
	Expired bool
}

func (v *visit) keyRow(key *weirv1.Key) keyRow {
	return keyRow{v.keyLink(key.Prefix), key, v.groupLink(key.GroupId), key.ExpiresAt != nil && !key.ExpiresAt.AsTime().After(v.api.Catalog.Now())}
}
