package catalog

import (
	"iter"
	"sync"

	"github.com/tidwall/btree"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

// Snapshot is the whole catalog at one version. Nothing in it may be changed. Its trees share
// their nodes with earlier snapshots, so a write costs little however large the catalog is.
type Snapshot struct {
	Version    int64
	workspaces btree.Map[string, *Workspace]
	// tokens is by hash.
	tokens btree.Map[string, *Token]

	installation formatBody
	// flaws has the installation's own documents that cannot be read.
	flaws flaws
	err   error
}

// Err is a fault.Unavailable if the installation has a format that this replica does not know, and
// otherwise nil. Every workspace then has the same error.
func (s *Snapshot) Err() error { return s.err }

// Workspace is one workspace at one version. It is replaced whenever anything in it changes.
type Workspace struct {
	ID      string
	Version int64
	Spec    *weirv1.Workspace
	state
	flaws flaws
	err   error
	view
	// views has the views that have been asked for, by their top groups.
	views sync.Map

	// groups, keys and models keep what was deleted, so that its reservations can be settled.
	groups   btree.Map[string, *Group]
	keys     btree.Map[string, *Key]
	models   btree.Map[string, *Model]
	users    btree.Map[string, *User]
	endUsers btree.Map[string, *EndUser]
	tokens   btree.Map[string, *Token]
	// groupTokens has the tokens of groups by id, even if they are revoked.
	groupTokens btree.Map[string, *Token]

	providers btree.Map[string, *Provider]
	// ProvidersVersion is the version of the last change to any identity provider.
	ProvidersVersion int64

	// grants is by id. The last two have the sums of each holder.
	grants, grantsNewestFirst  btree.Map[string, *grant]
	granted, grantedToEndUsers btree.Map[string, *policy.Grants]

	// families has the records whose slugs are patterns, by the text before the "*".
	families btree.Map[string, *Model]

	// These index what is live. The first three are in the order of creation.
	groupsInOrder, groupsByParent btree.Map[string, *Group]
	keysByGroup                   btree.Map[string, *Key]
	groupsByExternalID            btree.Map[string, *Group]
	secrets                       *btree.BTreeG[secretEntry]
}

// Err is a fault.Unavailable if this replica does not understand all of the workspace's
// configuration, and otherwise nil. Nothing may be decided on a workspace that has an error.
func (w *Workspace) Err() error { return w.err }

// Workspace returns a workspace by its id, or nil.
func (s *Snapshot) Workspace(id string) *Workspace {
	w, _ := s.workspaces.Get(id)
	return w
}

// Workspaces yields every workspace.
func (s *Snapshot) Workspaces() iter.Seq[*Workspace] { return valuesWithPrefix(&s.workspaces, "") }

// draft is a snapshot that is being made.
type draft struct {
	*Snapshot
	// owned has the workspaces that were copied for this draft, and may be changed.
	owned map[string]*Workspace
}

// draft needs the catalog's lock, since copying a tree marks the original. So does editable.
func (s *Snapshot) draft() *draft {
	next := &Snapshot{Version: s.Version, installation: s.installation, err: s.err}
	next.workspaces, next.tokens, next.flaws = *s.workspaces.Copy(), *s.tokens.Copy(), *s.flaws.Copy()
	return &draft{next, map[string]*Workspace{}}
}

// editable returns the draft's own copy of a workspace, which it makes on first use.
func (d *draft) editable(id string) *Workspace {
	if w, ok := d.owned[id]; ok {
		return w
	}
	w := &Workspace{ID: id, err: d.err}
	if old := d.Workspace(id); old == nil {
		w.secrets = newSecretIndex()
	} else {
		w.Version, w.Spec, w.state = old.Version, old.Spec, old.state
		w.flaws, w.err = *old.flaws.Copy(), old.err
		w.groups, w.keys, w.models = *old.groups.Copy(), *old.keys.Copy(), *old.models.Copy()
		w.families, w.groupTokens = *old.families.Copy(), *old.groupTokens.Copy()
		w.providers, w.ProvidersVersion = *old.providers.Copy(), old.ProvidersVersion
		w.users, w.endUsers, w.tokens = *old.users.Copy(), *old.endUsers.Copy(), *old.tokens.Copy()
		w.grants, w.grantsNewestFirst, w.granted, w.grantedToEndUsers = *old.grants.Copy(), *old.grantsNewestFirst.Copy(), *old.granted.Copy(), *old.grantedToEndUsers.Copy()
		w.groupsInOrder, w.groupsByParent, w.keysByGroup = *old.groupsInOrder.Copy(), *old.groupsByParent.Copy(), *old.keysByGroup.Copy()
		w.groupsByExternalID, w.secrets = *old.groupsByExternalID.Copy(), old.secrets.Copy()
	}
	d.owned[id] = w
	d.workspaces.Set(id, w)
	return w
}

func newSecretIndex() *btree.BTreeG[secretEntry] {
	return btree.NewBTreeGOptions(secretBefore, btree.Options{NoLocks: true})
}
