package cli

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

type buildInfo struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// release is set by the linker, in "make dist" and in the Dockerfile.
var release string

// build describes the program. Without a release, Go takes its version from the tag or the commit that it was built at.
func build() buildInfo {
	version := ""
	if info, ok := debug.ReadBuildInfo(); ok {
		version = info.Main.Version
	}
	return buildInfo{cmp.Or(release, version, "(devel)"), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
}

func newVersion() *cobra.Command {
	p := &printer{}
	p.command = &cobra.Command{
		Use: "version", Short: "Show this program's version", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			info := build()
			if p.json {
				return p.writeJSON(info)
			}
			return p.lines(fmt.Sprintf("weir %s, %s, %s", info.Version, info.Go, info.Platform))
		},
	}
	p.addJSONFlag(p.command.Flags())
	return p.command
}
