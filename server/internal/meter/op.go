package meter

// Verb is what an operation does.
type Verb uint8

// The verbs.
const (
	// Admit takes Amounts from every counter and opens a reservation, or takes nothing.
	Admit Verb = iota + 1
	// Settle closes a reservation, and replaces Amounts with Actual.
	Settle
	// Renew moves the end of a live lease to Lease from now, if that is later.
	Renew
	// Release frees a reservation's slots and leaves it open.
	Release
	// Forget closes a reservation and leaves its estimate charged.
	Forget
	// Read reports every limit of the counters.
	Read
	// Cut begins, or joins, the rebuilding of the first counter's family. Requests admitted from
	// the cut on are counted by the meter. Those before it are the caller's to sum, with SetBase.
	Cut
	// SetBase gives the first counter the usage from before the cut named by At. The highest
	// BaseVersion wins.
	SetBase
	// Ready lets the first counter's family admit, if At is still its cut.
	Ready
	// Reset declares that the meter has missed usage, so that every family is rebuilt.
	Reset
)

// Flags adjust an operation.
type Flags uint8

// The flags.
const (
	// DryRun makes Admit decide and take nothing.
	DryRun Flags = 1 << iota
	// Waiting says that the caller will wait if Admit denies, and wants to hear of freed room.
	Waiting
	// WaiveCost makes Admit ignore limits on Cost.
	WaiveCost
	// Late makes Settle apply once even if the reservation has been forgotten.
	Late
	// Unshared makes Settle do nothing if the reservation was ever returned to a retry.
	Unshared
)

// Op is one operation and its result.
type Op struct {
	Verb  Verb
	Flags Flags
	// Counters holds each name once.
	Counters []Counter

	// Version is that of the configuration behind Counters. Admit, Settle and Read are refused if a
	// family has been cut at a higher Revision, since they could miss that family.
	Version int64
	// From and Until bound the times, Until excluded, for which Admit's and Read's Counters are right.
	From, Until int64

	ID    ID
	Nonce Nonce
	// At is when the reservation was admitted, or the cut for SetBase and Ready.
	At      Instant
	Lease   int64
	Payload []byte
	Amounts Amounts
	Actual  Amounts

	Base, BaseVersion int64

	Result
}

// Outcome is how an operation ended. The zero value means that it has not run.
type Outcome uint8

// The outcomes.
const (
	// Done means admitted, for Admit.
	Done Outcome = iota + 1
	// Denied means that a limit has no room. Blocker names it.
	Denied
	// Repeated means that Admit's ID is open already. Held is that reservation.
	Repeated
	// Lapsed means that Admit's ID is held past its lease, and must be settled or forgotten first.
	Lapsed
	// Absent means that the reservation is not open, or the cut is not current.
	Absent
	// OldVersion means that the caller must catch up with the configuration.
	OldVersion
	// WrongTime means that the meter's clock is outside From and Until.
	WrongTime
	// Unbuilt means that the family of the counter at Blocker.Counter must be rebuilt.
	Unbuilt
)

// Result is what the meter says of an operation.
type Result struct {
	Outcome Outcome
	// Time is the meter's clock. It is the time of admission for Admit, and the cut for Cut.
	Time Instant
	// Epoch is the time since which the meter has been counting. Only Cut sets it.
	Epoch Instant
	// Expires is the end of the lease, after Admit and Renew.
	Expires int64
	Held    *Reservation
	Blocker Blocker
	// RequestRoom and TokenRoom describe the hard limits with the least room, after Admit.
	RequestRoom, TokenRoom Room
	Notes                  []Note
	// Readings has an entry for each limit that applies, after Read.
	Readings []Reading
}

// Place locates a limit among an operation's counters.
type Place struct {
	Counter, Limit int
}

// Room is the state of one limit. A zero Capacity means that there is no such limit.
type Room struct {
	Capacity  int64
	Remaining int64
	// Reset is the time until the counter is empty, or its period ends.
	Reset int64
}

// Blocker is the full limit with the longest wait.
type Blocker struct {
	Place
	Capacity, Remaining int64
	// Wait is the time until the same request fits this limit, or Never.
	Wait int64
}

// Reading is a limit's state in full.
type Reading struct {
	Place
	Room
	Used int64
	// Touched is false for a Period that has counted no request.
	Touched bool
}

// NoteKind is what a note is about.
type NoteKind uint8

// The kinds of note.
const (
	// Breached means that a soft limit would have denied. Value is the usage.
	Breached NoteKind = iota + 1
	// Watched means that usage has reached the limit's Watch. Value is the usage.
	Watched
	// BurstBegan means that the limit began a burst. Value is when it ends.
	BurstBegan
	// Predates means that the settled request is part of the counter's base, which the caller must
	// sum again. Value is the cut.
	Predates
)

// Note is something that happened to a limit during Admit or Settle.
type Note struct {
	Kind NoteKind
	Place
	Value int64
}
