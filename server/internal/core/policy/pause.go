package policy

// Pause names what has been paused.
type Pause struct {
	// Layer and ScopeID are as in the denial by a limit.
	Layer, ScopeID string
	// EndUser says that other end users of the key may still call.
	EndUser bool
}

// Pause returns the nearest pause on a chain, or nil. The mode of the tree has no bearing, and no record
// hides the pause on another. endUser is the one whose records the chain has.
func (c *Chain) Pause(endUser string) *Pause {
	for _, scope := range c.nearestFirst() {
		if scope.Disabled {
			layer, id := (&Counter{Scope: scope}).Where(Subjects{})
			return &Pause{Layer: layer, ScopeID: id}
		}
	}
	for _, record := range c.Records {
		if record != nil && record.Disabled {
			return &Pause{Layer: "end_user", ScopeID: endUser, EndUser: true}
		}
	}
	return nil
}
