package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"

	psnet "github.com/shirou/gopsutil/v4/net"
)

const greeting = "Weir is listening on http://"

// child is a server that the benchmark has started.
type child struct {
	*exec.Cmd
	address string
}

// launch starts a server, and waits until it says where it listens.
func launch(path string, args []string, env ...string) (*child, error) {
	c := &child{Cmd: exec.Command(path, args...)}
	c.Env, c.Stderr = append(os.Environ(), env...), os.Stderr
	out, err := c.StdoutPipe()
	if err == nil {
		err = c.Start()
	}
	if err != nil {
		return nil, err
	}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if address, ok := strings.CutPrefix(lines.Text(), greeting); ok {
			c.address = address
			go func() { _, _ = io.Copy(io.Discard, out) }()
			return c, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("%s did not start", path), c.Wait())
}

func (c *child) pid() int32 { return int32(c.Process.Pid) }

func (c *child) stop() error {
	return errors.Join(c.Process.Signal(os.Interrupt), c.Wait())
}

// listener returns the id of the process that listens on an address.
func listener(address string) (int32, error) {
	connections, err := psnet.Connections("tcp")
	for _, c := range connections {
		if c.Status == "LISTEN" && c.Laddr.Port == uint32(netip.MustParseAddrPort(address).Port()) && c.Pid != 0 {
			return c.Pid, nil
		}
	}
	return 0, errors.Join(fmt.Errorf("no process of this machine listens on %s", address), err)
}
