package testenv

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// ask returns the first line of Redis's reply, or "" if none comes in time.
func ask(addr, command string, wait time.Duration) string {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return ""
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(wait))
	_, _ = io.WriteString(conn, command+"\r\n")
	line, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(line)
}

func expectReply(t *testing.T, s *Server, command, want string) {
	t.Helper()
	if got := ask(s.Addr(), command, patience); got != want {
		t.Fatalf("%s = %q, want %q", command, got, want)
	}
}

func TestEachTestGetsItsOwnDatabaseUntilItEnds(t *testing.T) {
	t.Parallel()
	var first string
	t.Run("use", func(t *testing.T) {
		first = PostgresURL(t)
		must(t, execSQL(first, "CREATE TABLE a ()"))
		must(t, execSQL(PostgresURL(t), "CREATE TABLE a ()"))
	})
	if err := execSQL(first, "SELECT 1"); err == nil || !strings.Contains(err.Error(), "3D000") {
		t.Fatalf("got %v, want an unknown database", err)
	}
}

func TestPostgresFreezesAndKeepsCommitsThroughACrash(t *testing.T) {
	t.Parallel()
	s := StartPostgres(t)
	must(t, execSQL(s.URL(), "CREATE TABLE kept ()"))
	conn, err := pgconn.Connect(t.Context(), s.URL())
	must(t, err)

	s.Freeze()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if conn.Ping(ctx) == nil {
		t.Fatal("an open connection was answered while frozen")
	}
	s.Thaw()
	must(t, execSQL(s.URL(), "SELECT 1"))

	s.Freeze()
	s.Kill()
	if execSQL(s.URL(), "SELECT 1") == nil {
		t.Fatal("a killed server answered")
	}
	s.Restart()
	must(t, execSQL(s.URL(), "SELECT FROM kept"))
}

func TestRedisFreezesAndComesBackEmpty(t *testing.T) {
	t.Parallel()
	s := StartRedis(t)
	expectReply(t, s, "SET a 1", "+OK")
	s.Freeze()
	if got := ask(s.Addr(), "PING", 200*time.Millisecond); got != "" {
		t.Fatalf("a frozen server answered %q", got)
	}
	s.Thaw()
	expectReply(t, s, "EXISTS a", ":1")
	s.Restart()
	expectReply(t, s, "EXISTS a", ":0")
}

func TestRedisTakesArguments(t *testing.T) {
	t.Parallel()
	expectReply(t, StartRedis(t, "--sentinel"), "SENTINEL MASTERS", "*0")
	expectReply(t, StartRedis(t, "--cluster-enabled", "yes"), "CLUSTER KEYSLOT foo", ":12182")
	expectReply(t, StartRedis(t, "--requirepass", "secret"), "AUTH secret", "+OK")
	if _, err := RunRedis("", "--no-such-setting", "1"); err == nil || !strings.Contains(err.Error(), "no-such-setting") {
		t.Fatalf("got %v, want an error that names the setting", err)
	}
}

func TestServerAndFilesGoWhenTheirParentIsKilled(t *testing.T) {
	t.Parallel()
	const asParent = "TESTENV_PARENT"
	if os.Getenv(asParent) != "" {
		s := StartRedis(t)
		_, _ = os.Stdout.WriteString(s.Addr() + " " + s.p.dir + "\n")
		time.Sleep(patience)
		return
	}
	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), asParent+"=1")
	stdout, err := parent.StdoutPipe()
	must(t, err)
	must(t, parent.Start())
	line, err := bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	addr, dir, _ := strings.Cut(strings.TrimSpace(line), " ")
	before := ask(addr, "PING", patience)
	must(t, parent.Process.Kill())
	_ = parent.Wait()
	if before != "+PONG" {
		t.Fatalf("PING = %q while the parent lived", before)
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if _, err := os.Stat(dir); os.IsNotExist(err) && ask(addr, "PING", time.Second) == "" {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal("the server or its folder is still there")
		}
	}
}
