// Command openapi writes the OpenAPI document of the REST routes, and from that the manual's route reference.
// It takes the routes from package api, the spellings from wirejson, and the descriptions from the protos'
// comments. Generated Go code has no comments, so it reads the output of "buf build" on its standard input.
//
// The general generators describe protojson and google.api.http annotations, and REST here follows neither.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
)

func main() {
	output := flag.String("output", ".", "the root of the tree to write in")
	flag.Parse()
	if err := run(*output); err != nil {
		fmt.Fprintln(os.Stderr, "openapi:", err)
		os.Exit(1)
	}
}

func run(output string) error {
	image, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	var set descriptorpb.FileDescriptorSet
	if err := proto.Unmarshal(image, &set); err != nil {
		return err
	}
	files, err := protodesc.NewFiles(&set)
	if err != nil {
		return err
	}
	doc, err := describe(files)
	if err != nil {
		return err
	}
	text, err := json.Marshal(doc, jsontext.WithIndent("  "), json.Deterministic(true))
	if err != nil {
		return err
	}
	for name, text := range map[string][]byte{"server/internal/edge/api/openapi.json": text, "docs/routes.md": reference(doc)} {
		path := filepath.Join(output, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, append(bytes.TrimSpace(text), '\n'), 0o644); err != nil {
			return err
		}
	}
	return nil
}
