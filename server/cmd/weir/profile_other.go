//go:build !unix

package main

import "github.com/spf13/cobra"

// withProfile adds nothing on a system without the signals that mark a profile's span.
func withProfile(command *cobra.Command) *cobra.Command { return command }
