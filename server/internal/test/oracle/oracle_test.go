package oracle

import (
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"
)

const (
	// When no variable says otherwise, defaultSeeds seeds run, from firstSeed on.
	firstSeed, defaultSeeds = 15, 8
	// mostSeeds is how many it may take for all that is expected to come up.
	mostSeeds = 40
	// longRun is how many it takes for the rare things to come up too.
	longRun = 150
)

func setting[T any](t *testing.T, name string, parse func(string) (T, error), fallback T) (_ T, isSet bool) {
	text := os.Getenv(name)
	if text == "" {
		return fallback, false
	}
	value, err := parse(text)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return value, true
}

// shrunk has the kinds of failure of which one has been cut down, since that is slow.
var shrunk sync.Map

// check plays a history. If it fails, check fails the test with the history cut down.
func check(t *testing.T, m mode, steps func(*world) iter.Seq[step]) tally {
	limit, _ := setting(t, "WEIR_ORACLE_SHRINK", time.ParseDuration, 30*time.Second)
	h, seen, f := play(t, m, steps, true)
	if f == nil {
		return seen
	}
	t.Errorf("step %d: %v", len(h), f)
	if _, repeated := shrunk.LoadOrStore(f.kind, true); len(h) > 0 && !repeated {
		h, f = shrink(t, m, h, f, limit)
	}
	t.Logf("The last of these steps fails. Save them in a file, and name it in WEIR_ORACLE_REPLAY to run them again.\n%v# %v", h, f)
	return nil
}

// TestRandomHistoriesKeepThePromises runs odd seeds embedded, and even ones on two replicas.
func TestRandomHistoriesKeepThePromises(t *testing.T) {
	if len(unknowns()) > 0 {
		t.Fatal("the API has parts that the oracle does not know; see TestTheOracleKnowsTheWholeAPI")
	}
	var mu sync.Mutex
	all, ran := tally{}, 0
	try := func(m mode, seed int) {
		t.Run(m.name+"/seed="+strconv.Itoa(seed), func(t *testing.T) {
			seen := check(t, m, drawn(uint64(seed)))
			mu.Lock()
			defer mu.Unlock()
			for what, times := range seen {
				all[what] += times
			}
			ran++
		})
	}
	defer func() {
		t.Logf("%d histories, with %d admissions and %d denials by a limit", ran, all["admitted"], all["denied"])
	}()

	first, chosen := setting(t, "WEIR_ORACLE_SEED", strconv.Atoi, firstSeed)
	length, timed := setting(t, "WEIR_ORACLE_FOR", time.ParseDuration, 0)
	deadline := time.Now().Add(length)
	var running sync.WaitGroup
	for i, m := range modes {
		running.Go(func() {
			if chosen && !timed {
				try(m, first)
				return
			}
			for seed := first + (first+i+1)%2; seed < first+defaultSeeds || time.Now().Before(deadline); seed += 2 {
				try(m, seed)
			}
		})
	}
	running.Wait()
	wanted := expected()
	if ran >= longRun {
		wanted = append(wanted, rare...)
	} else if chosen || ran < defaultSeeds {
		return
	}

	// Races do not always go the same way, so something rare may take a few more seeds to come up.
	missing := func() []string {
		return slices.DeleteFunc(slices.Clone(wanted), func(what string) bool { return all[what] > 0 })
	}
	for seed := first + defaultSeeds; !t.Failed() && len(missing()) > 0; seed++ {
		t.Logf("not seen so far: %q", missing())
		if seed == first+mostSeeds {
			t.Fatalf("these never came up; make them likelier in fields_test.go or draw_test.go: %q", missing())
		}
		try(modes[(seed+1)%2], seed)
	}
}

func TestSavedHistories(t *testing.T) {
	pattern, _ := setting(t, "WEIR_ORACLE_REPLAY", filepath.Abs, "testdata/*.history")
	files, err := filepath.Glob(pattern)
	if len(files) == 0 {
		t.Fatalf("no file matches %s: %v", pattern, err)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		h, err := parseHistory(string(text))
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		for _, m := range modes {
			t.Run(filepath.Base(file)+"/"+m.name, func(t *testing.T) {
				t.Parallel()
				check(t, m, h.steps)
			})
		}
	}
}
