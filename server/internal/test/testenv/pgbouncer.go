package testenv

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// pgBouncerConfig hands out server connections in turn, so that a client which counts on its
// session meets another one at once, and not only under load.
const pgBouncerConfig = `[databases]
* = %s

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
max_client_conn = 500
default_pool_size = 20
server_round_robin = 1
server_login_retry = 1
log_connections = 0
log_disconnections = 0
`

// StartPgBouncer puts a PgBouncer in transaction mode in front of the PostgreSQL server that a URL
// names. The result's URL leads to the same database.
func StartPgBouncer(t testing.TB, postgresURL string) *Server {
	t.Helper()
	p, err := runPgBouncer(postgresURL)
	return adopt(t, p, err)
}

func runPgBouncer(postgresURL string) (*Process, error) {
	binary, err := findBinary("pgbouncer", "/usr/sbin", "/opt/homebrew/bin", "/usr/local/bin", "/home/linuxbrew/.linuxbrew/bin")
	if err != nil {
		return nil, err
	}
	u, err := url.Parse(postgresURL)
	if err != nil {
		return nil, errors.New("PgBouncer needs a postgres:// URL")
	}
	upstream := fmt.Sprintf("host=%s port=%s user=%s", u.Hostname(), cmp.Or(u.Port(), "5432"), u.User.Username())
	if password, ok := u.User.Password(); ok {
		upstream += " password='" + strings.ReplaceAll(password, "'", "''") + "'"
	}
	// Like PostgreSQL, it refuses to run as root.
	owner, err := postgresOwner()
	if err != nil {
		return nil, err
	}
	p, err := newProcess("pgbouncer", "")
	if err != nil {
		return nil, err
	}
	p.stopSignal, p.killSignal = syscall.SIGTERM, syscall.SIGKILL
	p.command = func() *exec.Cmd {
		// The port can only be given in the file. If the write fails, PgBouncer says what is missing.
		config := filepath.Join(p.dir, "pgbouncer.ini")
		_ = os.WriteFile(config, fmt.Appendf(nil, pgBouncerConfig, upstream, p.port), 0o644)
		return commandAs(owner, binary, config)
	}
	p.ready = func() bool { return strings.Contains(p.Log(), "process up") }
	if owner != nil {
		err = os.Chown(p.dir, int(owner.Uid), int(owner.Gid))
	}
	if err == nil {
		err = p.startOnFreePort()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	u.Host, u.RawQuery = p.addr(), "sslmode=disable"
	p.url = u.String()
	return p, nil
}
