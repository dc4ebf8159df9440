// Package blackbox holds the tests that use Weir as its callers do, each in both modes.
package blackbox
