package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// StartRedisWithClock starts a Redis server whose wall clock ShiftClock can move. It works on Linux,
// through libfaketime.
func StartRedisWithClock(t testing.TB, args ...string) *Server {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib*/*/faketime/libfaketimeMT.so.1")
	others, _ := filepath.Glob("/usr/lib*/faketime/libfaketimeMT.so.1")
	if found = append(found, others...); len(found) == 0 {
		t.Fatal("testenv: libfaketime is not installed; `make test-go` installs it")
	}
	offsetFile := filepath.Join(t.TempDir(), "offset")
	must(t, os.WriteFile(offsetFile, []byte("+0\n"), 0o600))
	// jemalloc reads the clock while it allocates, and libfaketime allocates while it reads the clock.
	// Loading the C library ahead of jemalloc gives Redis an allocator that does not.
	p, err := runRedis("", args, []string{"LD_PRELOAD=" + found[0] + " libc.so.6",
		"FAKETIME_TIMESTAMP_FILE=" + offsetFile, "FAKETIME_CACHE_DURATION=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"})
	s := adopt(t, p, err)
	s.offsetFile = offsetFile
	return s
}

// ShiftClock sets a server's clock to the machine's plus some whole seconds, and waits until it
// reads so. The step is sudden, as one by NTP or an operator is.
func (s *Server) ShiftClock(offset time.Duration) {
	s.t.Helper()
	if s.offsetFile == "" {
		s.t.Fatal("testenv: ShiftClock needs a server from StartRedisWithClock")
	}
	must(s.t, os.WriteFile(s.offsetFile+".new", fmt.Appendf(nil, "%+d\n", offset/time.Second), 0o600))
	must(s.t, os.Rename(s.offsetFile+".new", s.offsetFile))
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		asked := time.Now()
		seconds, micros, _ := strings.Cut(s.Command("TIME"), "\n")
		whole, _ := strconv.ParseInt(seconds, 10, 64)
		part, _ := strconv.ParseInt(micros, 10, 64)
		// An answer that took a second or more could have come from a clock with another offset.
		if read := time.Unix(whole, part*1000).Add(-offset); time.Since(asked) < time.Second && !read.Before(asked) && !read.After(time.Now()) {
			return
		}
	}
	s.t.Fatalf("testenv: the clock of %s did not move:\n%s", s.Addr(), s.Log())
}

// removeClockFiles removes the shared memory that libfaketime leaves behind when its process is killed.
func removeClockFiles(pid int) {
	for _, name := range []string{"faketime_shm_", "sem.faketime_sem_"} {
		_ = os.Remove("/dev/shm/" + name + strconv.Itoa(pid))
	}
}
