package testenv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// patience bounds every wait. It is generous because test machines are busy.
const patience = 2 * time.Minute

var errPortTaken = errors.New("port is taken")

// Process is a server and its files. It is not safe for concurrent use.
type Process struct {
	dir        string
	temporary  bool
	port       int
	url        string
	stopSignal syscall.Signal
	killSignal syscall.Signal
	command    func() *exec.Cmd
	ready      func() bool
	// afterExit, if set, is called with the id of each process that has ended.
	afterExit func(pid int)

	pid    int
	exited chan struct{}
	// exitErr is set before exited is closed.
	exitErr error
	frozen  []int
}

// URL returns the server's connection URL.
func (p *Process) URL() string { return p.url }

// Close stops the server, and removes its files if they were temporary.
func (p *Process) Close() error {
	if !p.temporary {
		return p.end(p.stopSignal)
	}
	return errors.Join(p.end(p.killSignal), os.RemoveAll(p.dir))
}

// newProcess makes the server's folder: dir, or a temporary one if dir is empty.
func newProcess(name, dir string) (*Process, error) {
	if dir == "" {
		dir, err := os.MkdirTemp("", "weir-"+name+"-")
		return &Process{dir: dir, temporary: true}, err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	return &Process{dir: dir}, os.MkdirAll(dir, 0o700)
}

func (p *Process) addr() string { return "127.0.0.1:" + strconv.Itoa(p.port) }

// FreePort returns a port of loopback that is free just now. It picks from
// below the ephemeral range, so that no outgoing connection takes the port
// during a restart, and so that Redis Cluster's bus port, 10000 higher, is
// below that range too.
func FreePort() (port int) {
	for range 50 {
		port = 10000 + rand.IntN(10000)
		if probe, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			_ = probe.Close()
			break
		}
	}
	return port
}

func (p *Process) startOnFreePort() (err error) {
	for range 50 {
		p.port = FreePort()
		if err = p.start(); !errors.Is(err, errPortTaken) {
			break
		}
	}
	return err
}

// start runs the server and waits until it accepts commands.
func (p *Process) start() error {
	log, err := os.Create(filepath.Join(p.dir, "server.log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()

	cmd := p.command()
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.dir, log, log
	// In a group of its own, the server outlasts its clients on Ctrl-C.
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	p.pid, p.exited = cmd.Process.Pid, exited
	dismiss, err := p.watch()
	go func() {
		p.exitErr = cmd.Wait()
		dismiss()
		if p.afterExit != nil {
			p.afterExit(cmd.Process.Pid)
		}
		close(exited)
	}()
	if err != nil {
		return err
	}

	for deadline := time.Now().Add(patience); !p.ready(); time.Sleep(5 * time.Millisecond) {
		if p.running() && time.Now().Before(deadline) {
			continue
		}
		output := p.Log()
		if strings.Contains(strings.ToLower(output), "address already in use") {
			return fmt.Errorf("%s: %w", p.addr(), errPortTaken)
		}
		return fmt.Errorf("%s did not start:\n%s", cmd.Path, output)
	}
	return nil
}

// watchdog waits for the end of its input, which comes when this process dies
// in any way, and then ends the server and removes its temporary files.
const watchdog = `read _
kill -CONT "$1"; kill -"$2" "$1"
for _ in 1 2 3 4 5 6 7 8 9 10; do sleep 1; kill -0 "$1" || break; done
[ -z "$3" ] || rm -rf "$3"`

func (p *Process) watch() (dismiss func(), err error) {
	signal, remove := p.stopSignal, ""
	if p.temporary {
		signal, remove = p.killSignal, p.dir
	}
	cmd := exec.Command("sh", "-c", watchdog, "watchdog", strconv.Itoa(p.pid), strconv.Itoa(int(signal)), remove)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if _, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return func() {}, fmt.Errorf("start watchdog: %w", err)
	}
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}, nil
}

func (p *Process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.exited != nil
	}
}

// end signals the server, if it runs, and waits for it to exit.
func (p *Process) end(signal syscall.Signal) error {
	if !p.running() {
		return nil
	}
	// The signal goes first, so that a frozen server that is killed does not
	// get to answer what was sent to it meanwhile.
	_ = syscall.Kill(p.pid, signal)
	p.thaw()
	select {
	case <-p.exited:
		return nil
	case <-time.After(patience):
		_ = syscall.Kill(p.pid, syscall.SIGKILL)
		return fmt.Errorf("server on %s did not stop within %s", p.addr(), patience)
	}
}

// freeze suspends the server and its children. PostgreSQL puts each child in
// a session of its own, so a signal to the process group would miss them.
func (p *Process) freeze() error {
	if !p.running() {
		return fmt.Errorf("server on %s is not running", p.addr())
	}
	if err := syscall.Kill(p.pid, syscall.SIGSTOP); err != nil {
		return err
	}
	p.frozen = append(p.frozen, p.pid)
	list, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", p.pid))
	if err != nil {
		// pgrep also fails when there are no children, which is no error here.
		list, err = exec.Command("pgrep", "-P", strconv.Itoa(p.pid)).Output()
		if errors.Is(err, exec.ErrNotFound) {
			return err
		}
	}
	for field := range strings.FieldsSeq(string(list)) {
		if child, err := strconv.Atoi(field); err == nil && syscall.Kill(child, syscall.SIGSTOP) == nil {
			p.frozen = append(p.frozen, child)
		}
	}
	return nil
}

func (p *Process) thaw() {
	for _, pid := range p.frozen {
		_ = syscall.Kill(pid, syscall.SIGCONT)
	}
	p.frozen = nil
}

// findBinary looks on PATH and then in the folders that match the patterns,
// where the last match is taken as the newest version.
func findBinary(name string, patterns ...string) (string, error) {
	if path, err := exec.LookPath(name); err == nil {
		return filepath.Abs(path)
	}
	for _, pattern := range patterns {
		if found, _ := filepath.Glob(filepath.Join(pattern, name)); len(found) > 0 {
			return found[len(found)-1], nil
		}
	}
	return "", fmt.Errorf("%s is not installed; `make test-go` and `make chaos` install what they need", name)
}
