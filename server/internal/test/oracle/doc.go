// Package oracle tests the whole product against a naive reading of the manual.
//
// A seed draws a history of configuration changes, traffic, moves of the clock, restarts and losses
// of Redis. Real servers run it, and the oracle judges each reply by summing the requests so far.
// Where the manual allows slack, a sum has a lower and an upper bound: an admission must fit the
// lower, and a denial must be justified by the upper. The oracle shares no code with the server.
//
// A history that fails is cut down and printed. Saved in testdata, it runs with every later test.
//
//	WEIR_ORACLE_SEED    the first seed; alone, the only one
//	WEIR_ORACLE_FOR     how long to go on drawing seeds, such as 10m
//	WEIR_ORACLE_SHRINK  how long to spend on cutting a failure down; 30s by default
//	WEIR_ORACLE_REPLAY  a pattern of files that TestSavedHistories runs in place of testdata's
package oracle
