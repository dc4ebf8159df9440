package meter

// Carried is an open reservation on its way from one meter to another.
type Carried struct {
	Reservation
	// Slots names the scopes in which it holds a slot.
	Slots []string
}
