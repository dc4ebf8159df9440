package analytics

import "time"

// SetPatience says how many rows a report reads to the end, and how long it waits for a search of more.
func (s *Service) SetPatience(rows int64, wait time.Duration) { s.patience = patience{rows, wait} }
