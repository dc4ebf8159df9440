//go:build unix

package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/pprof"
	"syscall"

	"github.com/spf13/cobra"
)

// withProfile adds the hidden flag with which the benchmark profiles a server. Signals mark the span,
// so the server needs no endpoint for it.
func withProfile(command *cobra.Command) *cobra.Command {
	path, run := command.Flags().String("cpu-profile", "", "file for a CPU profile, from SIGUSR1 to SIGUSR2"), command.RunE
	command.Flag("cpu-profile").Hidden = true
	command.RunE = func(command *cobra.Command, args []string) error {
		if *path == "" {
			return run(command, args)
		}
		file, err := os.Create(*path)
		if err != nil {
			return fmt.Errorf("--cpu-profile: %w", err)
		}
		begin, end := make(chan os.Signal, 1), make(chan os.Signal, 1)
		signal.Notify(begin, syscall.SIGUSR1)
		signal.Notify(end, syscall.SIGUSR2)
		go func() {
			<-begin
			// It fails only if a profile is being taken already.
			_ = pprof.StartCPUProfile(file)
			<-end
			pprof.StopCPUProfile()
		}()
		err = run(command, args)
		pprof.StopCPUProfile()
		return errors.Join(err, file.Close())
	}
	return command
}
