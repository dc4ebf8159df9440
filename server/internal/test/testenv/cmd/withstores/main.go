// Command withstores runs a command with private stores, stops them when the
// command ends, and exits with the command's code.
//
//	withstores [--data DIR] -- COMMAND...
//
// Without --data it starts a temporary PostgreSQL for tests to share, and puts
// its URL in WEIR_TEST_POSTGRES. Each test starts its own Redis. With --data it
// starts PostgreSQL and Redis, which keep their data in DIR, and puts their URLs
// in WEIR_POSTGRES and WEIR_REDIS, where `weir serve` looks for them.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

func main() {
	data := flag.String("data", "", "keep the data in this `folder`")
	flag.Parse()
	if flag.NArg() == 0 {
		fmt.Fprintln(os.Stderr, "usage: withstores [--data DIR] -- COMMAND...")
		os.Exit(2)
	}
	code, err := run(*data, flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "withstores:", err)
		code = max(code, 1)
	}
	os.Exit(code)
}

func run(data string, command []string) (code int, err error) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)

	variable, postgresDir := testenv.PostgresEnv, ""
	if data != "" {
		// PostgreSQL may run as another user, who must be able to pass through.
		if err := os.MkdirAll(data, 0o755); err != nil {
			return 0, err
		}
		variable, postgresDir = "WEIR_POSTGRES", filepath.Join(data, "postgres")
	}
	postgres, err := testenv.RunPostgres(postgresDir)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, postgres.Close()) }()
	env := append(os.Environ(), variable+"="+postgres.URL())
	if data != "" {
		var redis *testenv.Process
		if redis, err = testenv.RunRedis(filepath.Join(data, "redis")); err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, redis.Close()) }()
		env = append(env, "WEIR_REDIS="+redis.URL())
	}

	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Env = env
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	go func() {
		for s := range signals {
			// Ctrl-C has reached the command already, and many programs take
			// a second interrupt as an order to skip their clean shutdown.
			if s != syscall.SIGINT || !inForeground() {
				_ = cmd.Process.Signal(s)
			}
		}
	}()
	var exit *exec.ExitError
	if err := cmd.Wait(); !errors.As(err, &exit) {
		return 0, err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}

// inForeground reports whether a terminal's Ctrl-C goes to our process group.
func inForeground() bool {
	group, err := unix.IoctlGetInt(unix.Stdin, unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}
