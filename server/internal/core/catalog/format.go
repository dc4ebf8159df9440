package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Format is the format that this release writes. An installation keeps an older one for as long as
// replicas of that format run, and meanwhile nothing is stored that they would misread.
const Format = 2

// The installation's format is a document that belongs to no workspace. Format 1 has none, and its
// replicas stop following the catalog when they meet one.
const (
	installationKind = "installation"
	formatID         = "format"
)

// formatBody is the body of that document.
type formatBody struct {
	Format int `json:"format"`
	// Recounting is true from the end of an upgrade until every workspace's quotas have been reset.
	Recounting bool `json:"recounting,omitempty"`
}

// Format is the installation's format. Code that hands other replicas something new outside the
// catalog, such as a new form of reservation, must wait until this is high enough.
func (s *Snapshot) Format() int {
	if s.Version == 0 {
		return Format
	}
	return max(s.installation.Format, 1)
}

// Upgrading reports whether the installation still has an older format than this release's.
func (s *Snapshot) Upgrading() bool { return s.err == nil && s.Format() < Format }

// Recounting reports whether an upgrade has ended, and quotas have yet to be reset after it.
func (s *Snapshot) Recounting() bool { return s.err == nil && s.installation.Recounting }

// RequireFormat refuses a field until the installation has a format. New fields, values and kinds
// need no call, since every write is checked for them. It is for a new meaning of an old field.
func (tx *Tx) RequireFormat(format int, param string) error {
	if tx.format < format {
		return tooNew(param, "have this value")
	}
	return nil
}

// TooNew refuses a field of a request that cannot be used until the upgrade is complete.
func TooNew(param string) error { return tooNew(param, "be set") }

func (d *draft) setFormat(doc document) error {
	if doc.Kind != installationKind || doc.ID != formatID {
		return errUnknownKind
	}
	var b formatBody
	err := decodeStrictly(doc.Body, &b)
	if b.Format > Format {
		return fmt.Errorf("the installation has format %d, and this Weir knows only up to %d", b.Format, Format)
	}
	if err == nil && b.Format < 2 {
		err = errors.New("it names no format")
	}
	if err == nil {
		d.installation = b
	}
	return err
}

func (tx *Tx) putFormat(recounting bool) error {
	stored, err := json.Marshal(formatBody{Format, recounting})
	if err != nil {
		return err
	}
	ch := change{document{Kind: installationKind, ID: formatID, Version: tx.stamp.Version, Body: stored}, "update", stored}
	tx.changes, tx.format = append(tx.changes, ch), Format
	return tx.draft.apply(ch.document)
}

// CompleteUpgrade gives the installation this release's format, and reports whether this call was
// the one to do so. With recount, snapshots are Recounting until someone calls Recounted.
func (c *Catalog) CompleteUpgrade(ctx context.Context, recount bool) (completed bool, err error) {
	err = c.write(ctx, operator, func(tx *Tx) error {
		if completed = tx.draft.Upgrading(); !completed {
			return nil
		}
		return tx.putFormat(recount)
	})
	return completed && err == nil, err
}

// Recounted records that every workspace's quotas have been reset since the upgrade.
func (c *Catalog) Recounted(ctx context.Context) error {
	return c.write(ctx, operator, func(tx *Tx) error {
		if !tx.draft.Recounting() {
			return nil
		}
		return tx.putFormat(false)
	})
}

// checkPatterns refuses a new pattern while replicas run that would take it for a model's name.
func (tx *Tx) checkPatterns(param string, before, after []string) error {
	if slices.ContainsFunc(after, func(slug string) bool { return policy.IsPattern(slug) && !slices.Contains(before, slug) }) {
		return tx.RequireFormat(2, param)
	}
	return nil
}
