package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// RunPostgres starts a PostgreSQL server that keeps its data durably in dir.
// With an empty dir the data is temporary and never synced. The server trusts
// every connection from loopback.
func RunPostgres(dir string) (*Process, error) {
	initdb, err := findBinary("initdb", "/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin",
		"/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin", "/home/linuxbrew/.linuxbrew/opt/postgresql*/bin")
	if err != nil {
		return nil, err
	}
	if initdb, err = filepath.EvalSymlinks(initdb); err != nil {
		return nil, err
	}
	owner, err := postgresOwner()
	if err != nil {
		return nil, err
	}
	p, err := newProcess("postgres", dir)
	if err != nil {
		return nil, err
	}
	data := filepath.Join(p.dir, "data")
	// SIGQUIT is PostgreSQL's crash: no checkpoint, and recovery at the next
	// start. Unlike SIGKILL it leaves no backend or shared memory behind.
	p.stopSignal, p.killSignal = syscall.SIGINT, syscall.SIGQUIT
	p.command = func() *exec.Cmd {
		cmd := commandAs(owner, filepath.Join(filepath.Dir(initdb), "postgres"),
			"-D", data, "-h", "127.0.0.1", "-p", strconv.Itoa(p.port),
			"-c", "unix_socket_directories=", "-c", "max_connections=500")
		if p.temporary {
			cmd.Args = append(cmd.Args, "-c", "fsync=off", "-c", "full_page_writes=off")
		}
		return cmd
	}
	p.ready = func() bool {
		// The first line is the server's pid and the eighth is its status.
		text, _ := os.ReadFile(filepath.Join(data, "postmaster.pid"))
		lines := strings.Split(string(text), "\n")
		return len(lines) >= 8 && lines[0] == strconv.Itoa(p.pid) && strings.TrimSpace(lines[7]) == "ready"
	}
	if err = initCluster(p, initdb, data, owner); err == nil {
		err = p.startOnFreePort()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.url = "postgres://weir@" + p.addr() + "/postgres?sslmode=disable"
	return p, nil
}

// initCluster creates the data folder unless an earlier run has.
func initCluster(p *Process, initdb, data string, owner *syscall.Credential) error {
	if _, err := os.Stat(filepath.Join(data, "PG_VERSION")); err == nil {
		return nil
	}
	if owner != nil {
		if err := os.Chown(p.dir, int(owner.Uid), int(owner.Gid)); err != nil {
			return err
		}
		if commandAs(owner, "test", "-w", p.dir).Run() != nil {
			return fmt.Errorf("PostgreSQL does not run as root, and other users cannot reach %s; choose a folder that they can", p.dir)
		}
	}
	cmd := commandAs(owner, initdb, "-D", data, "--username=weir", "--auth=trust", "--encoding=UTF8", "--locale=C")
	cmd.Dir = p.dir
	if p.temporary {
		cmd.Args = append(cmd.Args, "--no-sync")
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	return nil
}

// postgresOwner returns the user to switch to, since PostgreSQL refuses to run
// as root, or nil when this process is not root.
func postgresOwner() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		account, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.Atoi(account.Uid)
		gid, gidErr := strconv.Atoi(account.Gid)
		return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr)
	}
	return nil, errors.New("PostgreSQL does not run as root, and there is no user postgres or nobody")
}

// commandAs runs as owner, or as this user if owner is nil. The C locale keeps
// the messages that we read in English.
func commandAs(owner *syscall.Credential, path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
	return cmd
}
