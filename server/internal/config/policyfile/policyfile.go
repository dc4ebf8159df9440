// Package policyfile reads and writes policy files: a workspace's Config in YAML or JSON, with
// shorthand beside the API's long form. It checks spelling and shape, and remembers the line of
// each field. Whether the values make sense is for the catalog to say.
package policyfile

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v4"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/textfile"
)

// MaxSize is the most bytes in a file.
const MaxSize = 32 << 20

// Mistake is something wrong at a line of a policy file.
type Mistake = textfile.Mistake

func mistake(at *yaml.Node, format string, args ...any) error {
	return &Mistake{Line: at.Line, Message: fmt.Sprintf(format, args...)}
}

// File is a policy file that has been read.
type File struct {
	Config *weirv1.Config
	// EmptyKeyModels has the path of each key whose models were written as an empty list, which Config cannot show.
	EmptyKeyModels []string
	// places has the origin of each field, by its path in an ApplyConfigRequest.
	places map[string]place
}

// place is a line, and what the file calls the field there.
type place struct {
	line int
	name string
}

// Parse reads a file. Its error is a *Mistake.
func Parse(data []byte) (*File, error) {
	root, err := parseDocument(data)
	if err != nil {
		return nil, err
	}
	file := &File{Config: &weirv1.Config{}, places: map[string]place{}}
	if isOneGroup(root) {
		return file, file.oneGroup(root)
	}
	return file, file.message(file.Config.ProtoReflect(), "config", root)
}

// Locate turns a refusal of the file's Config into a mistake at its line, in the file's own words.
// param is the path that the refusal names.
func (f *File) Locate(param, message string) *Mistake {
	for path := param; path != ""; path = path[:max(strings.LastIndexAny(path, ".["), 0)] {
		if at, ok := f.places[path]; ok {
			if rest, ok := strings.CutPrefix(message, param+" "); ok {
				message = at.name + param[len(path):] + " " + rest
			}
			return &Mistake{Line: at.line, Message: message}
		}
	}
	return &Mistake{Message: message}
}
