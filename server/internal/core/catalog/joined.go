package catalog

// JoinedAt returns when a caller last came into a group's subtree from outside, in Unix milliseconds. It is 0 if the
// caller has always been there, as far as its moves are remembered. The caller must be in the subtree now.
func (w *Workspace) JoinedAt(c Caller, top string) int64 {
	created := w.AnyGroup(c.Group).Spec.GetCreatedAt()
	if c.Key != nil {
		created = c.Key.Spec.GetCreatedAt()
	}
	// This undoes the caller's moves one by one, from the latest.
	var undone move
	for at := w.Placement(c); at > 0; at = Placement(undone.Version) - 1 {
		latest, inside := w.lastMoveBelow(c, top, at)
		if !inside {
			return undone.At
		}
		if undone = latest; latest.At < created.AsTime().UnixMilli() {
			return 0
		}
	}
	return 0
}

// lastMoveBelow returns the latest move, up to a placement, of a caller's key and of the groups that then stood between
// it and top. It reports false if top was not above the caller.
func (w *Workspace) lastMoveBelow(c Caller, top string, at Placement) (latest move, inside bool) {
	note := func(s *state) {
		for _, m := range s.Moves {
			if Placement(m.Version) <= at && m.Version > latest.Version {
				latest = m
			}
		}
	}
	if c.Key != nil {
		note(&c.Key.state)
	}
	for _, g := range w.LineageAt(c, at).Groups {
		if g.ID == top {
			return latest, true
		}
		note(&w.AnyGroup(g.ID).state)
	}
	return latest, false
}
