package meter

// Verb is what an operation does.
type Verb uint8

// The verbs.
const (
	// Admit takes Amounts from every counter and opens a reservation, or takes nothing.
	Admit Verb = iota + 1
	// Settle closes a reservation, and replaces Amounts with Actual.
	Settle
	// Renew moves the end of a live lease to Lease from now, if that is later. Held is the reservation.
	Renew
	// Grow raises a reservation's growth from Amounts to Actual in every Period, or in none.
	Grow
	// Release frees a reservation's slots and leaves it open.
	Release
	// Forget closes a reservation whose scopes are not known, and changes no counter but the slots.
	Forget
	// Read reports every limit of the scopes.
	Read
	// Checkpoint begins, or joins, the rebuilding of the first scope's Period at Counter. The meter
	// counts the requests that are admitted from the checkpoint on. Those before it are the caller's
	// to sum, with SetBase.
	Checkpoint
	// SetBase gives that Period its usage from before the checkpoint At, and so lets it admit. The
	// highest BaseVersion wins, and then the highest Base. On a family's own scope it says that every member with any such usage
	// has been given it.
	SetBase
	// Reset declares that the meter has missed usage, so that every Period is rebuilt.
	Reset
)

// Flags adjust an operation.
type Flags uint16

// The flags.
const (
	// DryRun makes Admit decide and take nothing.
	DryRun Flags = 1 << iota
	// Waiting says that the caller will wait if Admit denies, and wants to hear of freed room.
	Waiting
	// WaiveCost makes Admit ignore limits on Cost.
	WaiveCost
	// WaiveBase lets Admit go on with a Period that has a checkpoint and no base yet.
	WaiveBase
	// Late makes Settle apply once even if the reservation is not open.
	Late
	// Unshared makes Settle do nothing if the reservation was ever returned to a retry.
	Unshared
	// Expired makes Settle charge the reservation's growth on top of Actual.
	Expired
	// Fitted says that an Admit's output is a bound more than an estimate. Soft limits and watches on
	// Periods then leave open reservations out, and a denial comes with Readings.
	Fitted
	// Halves makes Admit take at most half of the room under a hard limit whose measure rises with output.
	Halves
)

// Op is one operation and its result.
type Op struct {
	Verb  Verb
	Flags Flags
	// Scopes holds each name once.
	Scopes []Scope

	// Version is that of the configuration behind Scopes. Admit, Grow, Settle and Read are refused once a
	// Period with a higher Revision has had a checkpoint, since they could miss that Period.
	Version int64
	// From and Until bound the times, Until excluded, for which the Scopes of Admit, Grow and Read are right.
	From, Until int64

	ID    ID
	Nonce Nonce
	// At is when the reservation was admitted, or the checkpoint for SetBase.
	At      Instant
	Lease   int64
	Payload []byte
	Amounts Amounts
	Actual  Amounts
	// Admitted tells Grow what the reservation's admission took.
	Admitted Amounts
	// Unrefunded lists the windows that the Admit did not charge, from which Settle takes nothing.
	Unrefunded []Place
	// Summed tells Settle that the request's final usage is in the base of every checkpoint up to
	// this instant.
	Summed Instant
	// SettledAt is set if an earlier call may have applied a Late Settle, to when that was. If the meter
	// has lost its memory since, it takes the Settle to have been applied.
	SettledAt Instant

	Counter           int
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
	// Repeated means that Admit's ID is open already, or that Grow's Amounts are out of date. Held is the
	// reservation.
	Repeated
	// Lapsed means that Admit's ID is held past its lease, and must be settled or forgotten first.
	Lapsed
	// Absent means that the reservation is not open, or the checkpoint is not current.
	Absent
	// OldVersion means that the caller must catch up with the configuration.
	OldVersion
	// WrongTime means that the meter's clock is outside From and Until.
	WrongTime
	// NeedsBase means that the caller must first sum the bases of the Periods in Bases: for Admit, Grow
	// and Read because they have none, and for Settle because the request is part of them.
	NeedsBase
	// Failed means that a fault in Weir stopped this operation, and no other. Err describes it.
	Failed
)

// Result is what the meter says of an operation.
type Result struct {
	Outcome Outcome
	// Time is the meter's clock. It is the time of admission for Admit.
	Time Instant
	// Expires is the end of the lease, after Admit, Renew and the Settle of an open reservation.
	Expires int64
	// Grown is what a reservation had grown by, after Settle, or nil.
	Grown   *Amounts
	Held    *Reservation
	Blocker Blocker
	// RequestRoom and TokenRoom describe the hard limits with the least room, after Admit.
	RequestRoom, TokenRoom Room
	Notes                  []Note
	// Readings has an entry for each limit that applies, after Read. After the denial of a Grow or of a
	// Fitted Admit, it has the hard limits of the Periods.
	Readings []Reading
	Bases    []Place
	// Mark is set by Checkpoint.
	Mark Mark
	Err  error
}

// Mark is a Period's checkpoint.
type Mark struct {
	// At is zero for a Period that the meter has counted from its first request.
	At Instant
	// Epoch is the instant since which the meter has been counting, and LeastVersion the oldest
	// configuration that it takes.
	Epoch        Instant
	LeastVersion int64
	HasBase      bool
}

// Place locates a counter, and perhaps one of its limits, among an operation's scopes.
type Place struct {
	Scope, Counter, Limit int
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
	// Held says that the request would fit a Period but for other open reservations. Wait is then SlotWait.
	Held bool
}

// Reading is a limit's state in full.
type Reading struct {
	Place
	Room
	// Open is the part of a Period's Used that open reservations hold.
	Used, Open int64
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
)

// Note is something that happened to a limit during Admit or Settle.
type Note struct {
	Kind NoteKind
	Place
	Value int64
}
