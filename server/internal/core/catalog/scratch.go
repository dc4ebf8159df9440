package catalog

// Scratch returns a write to an empty workspace that is stored nowhere. It lets configuration meet
// every check of a real write without a database.
func Scratch() *Tx {
	tx := &Tx{draft: new(Snapshot).draft(), format: Format}
	tx.Workspace = tx.draft.own(DefaultWorkspace)
	return tx
}
