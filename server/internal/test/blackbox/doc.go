// Package blackbox holds the tests that use Weir as its callers do, most of them in both modes.
package blackbox
