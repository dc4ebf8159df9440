//go:build integration

package shipping

import (
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

// tag is the version of the repository that newcomers are given.
const tag = "v0.9.0"

// A newcomer has a home folder with an empty project for each language, and the git URL of a copy of
// the working tree. Only the package managers' caches and settings are this machine's.
type newcomer struct{ *shell }

func arrive(t *testing.T) newcomer {
	home := t.TempDir()
	n := newcomer{newShell(t, home, "CHECKOUT="+checkout(t, "."), "TAG="+tag)}
	n.run(`
		export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_ALLOW_PROTOCOL=file WEIR_GIT_URL=file://$PWD/origin.git
		git init --quiet --bare --initial-branch main origin.git
		copy() { git --git-dir origin.git --work-tree "$CHECKOUT" -c user.name=test -c user.email=test@example.com "$@"; }
		copy add --all -- :/ ':!*/.venv' ':!*/node_modules'
		copy commit --quiet --message "Copy the working tree"
		copy tag "$TAG"

		export GOBIN=$PWD/.local/bin GOWORK=off GOSUMDB=off GOFLAGS="$(go env GOFLAGS) -modcacherw -ldflags=-s"
		export PIP_CONSTRAINT=$CHECKOUT/sdk/python/requirements-dev.txt PIP_DISABLE_PIP_VERSION_CHECK=1
		export npm_config_prefer_offline=true npm_config_audit=false npm_config_fund=false
		export PATH=$GOBIN:$PWD/venv/bin:$(go env GOROOT)/bin:$PATH
		mkdir project && cd project && go mod init example.com/app && echo '{}' >package.json`)
	n.follow("git clone")
	n.dir = filepath.Join(home, "project")
	return n
}

// follow runs the first block of docs/install.md that holds some text.
func (n newcomer) follow(holding string) string {
	n.t.Helper()
	// The checkout's own pip serves the new environment, since installing another takes seconds.
	const pip = `pip() { "$CHECKOUT/sdk/python/.venv/bin/python" -m pip --python ../venv/bin/python "$@"; }` + "\n"
	return n.run(pip + example(n.t, "docs/install.md", "sh", holding))
}

func (n newcomer) makesAVirtualEnvironment() { n.run("python3 -m venv --without-pip ../venv") }

// startsTheProgram serves with the program that was installed, and follows the README to its 429.
func (n newcomer) startsTheProgram() {
	n.t.Helper()
	contains(n.t, n.run("command -v weir"), filepath.Dir(n.dir))
	greeting := serve(n.t, n.command("WEIR_LISTEN=127.0.0.1:0 exec "+example(n.t, "docs/install.md", "sh", "weir serve")))
	n.run(regexp.MustCompile("export .*").FindString(greeting))
	contains(n.t, n.run(example(n.t, "README.md", "sh", "weir groups create")), "Admitted for acme/chat", "Denied with 429")
}

// runsTheFirstExample runs the first program in the README of an SDK. It must be charged the 42 tokens that it reports.
func (n newcomer) runsTheFirstExample(sdk string) {
	n.t.Helper()
	way := map[string]struct{ language, file, command string }{
		"go":         {"go", "main.go", "go run ."},
		"python":     {"python", "first.py", "../venv/bin/python -I first.py"},
		"typescript": {"js", "first.mjs", "node first.mjs"},
	}[sdk]
	readme := "sdk/" + sdk + "/README.md"
	workspace := Remote(n.t, n.run("printenv WEIR_URL")).As(n.run("printenv WEIR_TOKEN"))
	workspace = workspace.As(workspace.Do("POST", "/v1/workspaces", M{"name": sdk}).Is(200).Text("token"))
	n.write(way.file, example(n.t, readme, way.language, ""))
	n.run("(export WEIR_TOKEN=" + workspace.Token + "\n" + example(n.t, readme, "sh", "CUSTOMER_KEY=") + way.command + ")")
	Eventually(n.t, "the example's call is billed", func() bool {
		tokens := workspace.Get("/v1/gateway/events?start_time=2000-01-01T00:00:00Z").Get("items.0.tokens")
		return tokens.Get("input_tokens").Int() == 12 && tokens.Get("output_tokens").Int() == 30
	})
}

func TestInstallingFromAClone(t *testing.T) {
	t.Parallel()
	n := arrive(t)
	n.follow("install ./server/cmd/weir")
	n.startsTheProgram()

	n.write("main.go", example(t, "sdk/go/README.md", "go", ""))
	n.follow("go mod edit")
	n.runsTheFirstExample("go")
	n.makesAVirtualEnvironment()
	n.follow(`pip install "$WEIR_CLONE`)
	n.runsTheFirstExample("python")
	n.follow("npm pack")
	n.runsTheFirstExample("typescript")
}

func TestInstallingFromAGitURL(t *testing.T) {
	t.Parallel()
	n := arrive(t)
	// The copy must not get into this machine's module cache, which still supplies the dependencies.
	n.run(`export GOPROXY=file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY) GOMODCACHE=$(dirname "$PWD")/modules`)
	// Go compiles a module again when it has a version. Leaving that code unoptimised saves much of the time.
	n.run(`export GOFLAGS="$GOFLAGS '-gcflags=github.com/weir-limits/...=-N -l -dwarf=false'"`)
	n.follow("insteadOf")
	n.follow("cmd/weir@main")
	contains(t, n.run("weir version"), "weir "+tag+",")
	n.startsTheProgram()

	n.follow("sdk/go@main")
	n.runsTheFirstExample("go")
	n.makesAVirtualEnvironment()
	n.follow("#subdirectory=")
	n.runsTheFirstExample("python")
}

func TestInstallingFromBuiltPackages(t *testing.T) {
	t.Parallel()
	n, host := arrive(t), runtime.GOOS+"-"+runtime.GOARCH
	n.run(`export PLATFORMS=$(go env GOOS)/$(go env GOARCH)
		for tools in sdk/python/.venv sdk/typescript/node_modules; do ln -s "$CHECKOUT/$tools" "$WEIR_CLONE/$tools"; done`)
	contains(t, refuses(t, n.command(`make -C "$WEIR_CLONE" dist PLATFORMS=linux`)), "PLATFORMS has linux.")
	contains(t, refuses(t, n.command(`make -C "$WEIR_CLONE" dist VERSION='1 2'`)), "VERSION must be")
	n.follow(`make -C "$WEIR_CLONE" dist`)

	install := strings.NewReplacer("linux-amd64", host, "~/.local/bin", `"$GOBIN"`).Replace(example(t, "docs/install.md", "sh", "sha256sum"))
	contains(t, n.run(install+`cat "$WEIR_DIST/VERSION"`), "weir-"+host+": OK", ".whl: OK", ".tgz: OK", "weir "+tag+",", "\n"+tag)
	contains(t, n.run(`go version -m "$GOBIN/weir"`), "CGO_ENABLED=0")
	n.startsTheProgram()

	n.makesAVirtualEnvironment()
	n.follow(`pip install "$WEIR_DIST`)
	n.runsTheFirstExample("python")
	n.follow(`npm install "$WEIR_DIST`)
	n.runsTheFirstExample("typescript")
	n.run("ls ../venv/lib/*/site-packages/weir/py.typed node_modules/@weir-limits/sdk/dist/index.d.ts")
}

func TestMovingFromTheOldPythonName(t *testing.T) {
	t.Parallel()
	n := arrive(t)
	n.makesAVirtualEnvironment()
	n.run(`git -C "$CHECKOUT" archive ` + testenv.ReleasedCommit + ` sdk/python | tar -x
		(cd sdk/python && "$CHECKOUT/sdk/python/.venv/bin/hatchling" build --target wheel --directory ../..)`)
	const installOld = `"$CHECKOUT/sdk/python/.venv/bin/python" -m pip --python ../venv/bin/python install weir-0.1.0-py3-none-any.whl`
	w := Embedded(t, RealTime)
	// The second time, the old distribution lands on top of the new one.
	for range 2 {
		n.run(installOld)
		contains(t, n.follow("pip uninstall"), "Successfully uninstalled weir-0.1.0")
		if installed := n.run("cd ../venv/lib/*/site-packages; echo weir*"); installed != "weir weir_limits-0.1.0.dist-info" {
			t.Fatalf("the environment has %s", installed)
		}
		n.write("first.py", example(t, "sdk/python/README.md", "python", ""))
		contains(t, n.run("WEIR_URL="+w.URL()+" WEIR_TOKEN="+Token+" CUSTOMER_KEY="+w.Key(w.Group())+" ../venv/bin/python -I first.py"), "12 30")
	}
}
