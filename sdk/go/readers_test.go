//go:build clients

package weir_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"testing"

	weir "github.com/weir-limits/weir/sdk/go"
)

var (
	seed    = flag.Uint64("seed", 1, "the seed of the generated streams")
	streams = flag.Int("streams", 5000, "how many streams to generate")
)

// Each program takes a list of streams, and prints a list of their usages in the API's JSON.
const (
	pythonReader = `
import dataclasses, json, sys, weir
usages = (weir.read_usage(*events) for events in json.load(sys.stdin))
json.dump([usage and dataclasses.asdict(usage) for usage in usages], sys.stdout)`
	typescriptReader = `
import { json } from "node:stream/consumers";
import { readUsage } from "@weir-limits/sdk";
const usages = JSON.stringify((await json(process.stdin)).map((events) => readUsage(events)));
console.log(usages.replace(/"\w+":/g, (name) => name.replace(/[A-Z1]/g, (c) => "_" + c.toLowerCase())));`
)

func TestTheThreeReadersAgreeOnGeneratedStreams(t *testing.T) {
	generated := generateStreams(t, *seed, *streams)
	input, err := json.Marshal(generated)
	must(t, err)
	for language, command := range map[string][]string{
		"python":     {".venv/bin/python", "-c", pythonReader},
		"typescript": {"node", "--input-type=module", "-e", typescriptReader},
	} {
		t.Run(language, func(t *testing.T) {
			program := exec.CommandContext(t.Context(), command[0], command[1:]...)
			program.Dir, program.Env = "../"+language, append(os.Environ(), "PYTHONPATH=src")
			program.Stdin, program.Stderr = bytes.NewReader(input), os.Stderr
			output, err := program.Output()
			must(t, err)
			var usages []*weir.Usage
			must(t, json.Unmarshal(output, &usages))
			counted := 0
			for i, events := range generated {
				want, found := readAll(events...)
				if got := usages[i]; found != (got != nil) || (found && *got != want) {
					t.Fatalf("seed %d: %s\ngot %+v, and Go %+v (found: %v)", *seed, events, got, want, found)
				}
				if found {
					counted++
				}
			}
			if counted < len(generated)/2 {
				t.Errorf("only %d of %d streams have a usage", counted, len(generated))
			}
		})
	}
}
