// Package upgrade has no code. Its tests build the released commit from the repository's history, and
// show that today's server takes over from it: its data, its clients and its running replicas.
//
// The released SDKs need Python and Node.js, so their test has the build tag "clients", and
// "make test-released" runs it.
package upgrade
