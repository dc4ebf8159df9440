// Package chaos holds the tests that put real weir processes through faults on loopback. Seeded
// traffic runs through the Go SDK, and a checker then compares what its callers were told with the
// counters and the ledger.
//
// WEIR_CHAOS_FOR, a duration, lengthens the random run and the overload. WEIR_CHAOS_SEED repeats a
// run's choices, though not its timing. WEIR_BIN names a built server, which saves a build.
package chaos
