package testenv

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// RunRedis starts a Redis server that keeps an append-only file in dir. With
// an empty dir it keeps nothing. The arguments go to redis-server, after the
// defaults. In the topology "valkey" the server is Valkey.
func RunRedis(dir string, args ...string) (*Process, error) { return runRedis(dir, args, nil) }

// runRedis takes the variables that give the server a clock of its own, if it is to have one.
func runRedis(dir string, args, clockEnv []string) (*Process, error) {
	program := "redis-server"
	if os.Getenv(TopologyEnv) == "valkey" {
		program = "valkey-server"
	}
	binary, err := findBinary(program, "/opt/homebrew/bin", "/usr/local/bin", "/home/linuxbrew/.linuxbrew/bin")
	if err != nil {
		return nil, err
	}
	p, err := newProcess("redis", dir)
	if err != nil {
		return nil, err
	}
	p.stopSignal, p.killSignal = syscall.SIGTERM, syscall.SIGKILL
	// Sentinel refuses to start without a file in which to keep its state.
	config, settings := filepath.Join(p.dir, "redis.conf"), "appendonly yes\n"
	if p.temporary {
		settings = "save \"\"\n"
	}
	p.command = func() *exec.Cmd {
		defaults := []string{config, "--bind", "127.0.0.1", "--port", strconv.Itoa(p.port)}
		cmd := commandAs(nil, binary, append(defaults, args...)...)
		cmd.Env = append(cmd.Env, clockEnv...)
		return cmd
	}
	if clockEnv != nil {
		p.afterExit = removeClockFiles
	}
	p.ready = func() bool { return redisReady(p.addr(), p.pid) }
	if err = os.WriteFile(config, []byte(settings), 0o600); err == nil {
		err = p.startOnFreePort()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.url = "redis://" + p.addr()
	return p, nil
}

// redisReady reports whether the process that answers at addr is pid and has
// loaded its data. A server that asks for a password is taken to be ready.
func redisReady(addr string, pid int) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	_, _ = io.WriteString(conn, "INFO\r\n")
	reply := bufio.NewReader(conn)
	header, _ := reply.ReadString('\n')
	size, err := strconv.ParseInt(strings.Trim(header, "$\r\n"), 10, 64)
	if err != nil {
		return strings.HasPrefix(header, "-NOAUTH")
	}
	body, err := io.ReadAll(io.LimitReader(reply, size))
	info := string(body)
	return err == nil && strings.Contains(info, fmt.Sprintf("\nprocess_id:%d\r", pid)) && !strings.Contains(info, "\nloading:1")
}
