//go:build integration

package shipping

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const roots = "/etc/ssl/certs/ca-certificates.crt"

// An image is the result of the Dockerfile, in a store of the test's own.
type image struct {
	buildah *shell
	config  gjson.Result
}

// buildImage runs the manual's command, and pulls nothing. An image that borrows this machine's
// programs, CA roots and Go caches stands in for the golang image of the first stage.
func buildImage(t *testing.T) image {
	if os.Geteuid() != 0 {
		t.Fatal("this test changes its root folder and its user, which only root can do")
	}
	s := newShell(t, t.TempDir(), "CHECKOUT="+checkout(t, "."), "ROOTS="+roots, "BUILDAH_ISOLATION=chroot")
	s.write("storage.conf", "[storage]\ndriver = 'vfs'\ngraphroot = '"+s.dir+"/images'\nrunroot = '"+s.dir+"/run'\n")
	s.run(`export CONTAINERS_STORAGE_CONF=$PWD/storage.conf
		go -C "$CHECKOUT" mod download
		mkdir -p base/tmp && cp --parents "$ROOTS" base
		builder=$(buildah from scratch)
		buildah copy "$builder" base /
		buildah config --env PATH="$(go env GOROOT)/bin:/usr/bin:/bin" --env GOCACHE=/cache --env GOMODCACHE=/modules --env GOPROXY=off "$builder"
		buildah commit "$builder" "$(grep -o 'golang:[^ ]*' "$CHECKOUT/server/deploy/Dockerfile")"

		borrowed=(--volume "$(go env GOCACHE):/cache" --volume "$(go env GOMODCACHE):/modules")
		for folder in /bin /lib* /usr "$(go env GOROOT)"; do borrowed+=(--volume "$folder:$folder:ro"); done
		buildah() { command buildah "$1" --pull-never "${borrowed[@]}" "${@:2}"; }
		cd "$CHECKOUT"
		` + example(t, "docs/deploy.md", "sh", "buildah build"))
	return image{s, gjson.Get(s.run("buildah inspect --type image weir"), "Docker.config")}
}

// A container is a copy of an image's files. It has no /proc and no /dev, and shares this machine's network.
type container struct {
	t          *testing.T
	config     gjson.Result
	root, addr string
	env        []string
}

func (i image) container(t *testing.T, env ...string) *container {
	root, err := i.buildah.command(`buildah mount "$(buildah from --pull-never weir)"`).Output()
	check(t, err)
	addr := "127.0.0.1:" + strconv.Itoa(testenv.FreePort())
	env = slices.Concat(words(i.config.Get("Env")), env, []string{"WEIR_LISTEN=" + addr})
	return &container{t, i.config, strings.TrimSpace(string(root)), addr, env}
}

func words(list gjson.Result) (all []string) {
	for _, word := range list.Array() {
		all = append(all, word.String())
	}
	return all
}

// command runs a program of the image as the image's user.
func (c *container) command(line ...string) *exec.Cmd {
	user, group, _ := strings.Cut(c.config.Get("User").String(), ":")
	uid, gid := uint32(gjson.Parse(user).Uint()), uint32(gjson.Parse(group).Uint())
	if uid == 0 || gid == 0 {
		c.t.Fatalf("the image runs as %q, which is root or is not a number", c.config.Get("User"))
	}
	return &exec.Cmd{Path: line[0], Args: line, Dir: "/", Env: c.env,
		SysProcAttr: &syscall.SysProcAttr{Chroot: c.root, Credential: &syscall.Credential{Uid: uid, Gid: gid}}}
}

func (c *container) weir(args ...string) *exec.Cmd {
	return c.command(append(words(c.config.Get("Entrypoint")), args...)...)
}

func (c *container) start() *Client {
	serve(c.t, c.weir(words(c.config.Get("Cmd"))...))
	contains(c.t, c.succeeds(c.healthCheck()), "ready")
	return Remote(c.t, "http://"+c.addr)
}

func (c *container) healthCheck() *exec.Cmd {
	test := words(c.config.Get("Healthcheck.Test"))
	if len(test) < 2 || test[0] != "CMD" {
		c.t.Fatalf("the health check %q is missing, or needs a shell", test)
	}
	return c.command(test[1:]...)
}

// isUnhealthy wants the exit code 1, since Docker reserves 2.
func (c *container) isUnhealthy(reason string) {
	c.t.Helper()
	probe := c.healthCheck()
	contains(c.t, refuses(c.t, probe)+probe.ProcessState.String(), reason, "exit status 1")
}

func (c *container) succeeds(command *exec.Cmd) string {
	c.t.Helper()
	output, err := command.CombinedOutput()
	if err != nil {
		c.t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return string(output)
}

func (c *container) mount(path, from string) {
	check(c.t, os.MkdirAll(filepath.Dir(c.root+path), 0o755))
	check(c.t, os.WriteFile(c.root+path, []byte(read(c.t, from)), 0o644))
}

func TestTheImage(t *testing.T) {
	t.Parallel()
	built := buildImage(t)
	for name, test := range map[string]func(*testing.T, image){
		"holds only the program and the CA roots":    holdsLittle,
		"serves embedded, with time zones":           servesEmbedded,
		"trusts its CA roots, and is healthy on TLS": trustsItsRoots,
		"runs the replicas of compose.yaml":          runsCompose,
		"runs and drains the pod of the chart":       runsThePod,
	} {
		t.Run(name, func(t *testing.T) { test(t, built) })
	}
}

func holdsLittle(t *testing.T, built image) {
	c := built.container(t)
	if files := newShell(t, c.root).run("find . ! -type d -printf '/%P %U\n' | sort"); files != roots+" 0\n/usr/local/bin/weir 0" {
		t.Errorf("the image has these files and owners:\n%s", files)
	}
	contains(t, c.succeeds(c.weir("version")), "weir v1.2.0,")
}

func servesEmbedded(t *testing.T, built image) {
	c := built.container(t, "WEIR_ADMIN_TOKEN="+Token)
	c.isUnhealthy("connection refused")
	weir := c.start()
	group := weir.Group(Policy(List(Limit("TOKEN", "MONTH", 100)), M{"time_zone": "Asia/Kathmandu"}))
	key := weir.Key(group)
	weir.Settle(weir.Reserve(key, 100), 100).Is(200)
	// Midnight in Kathmandu is at 18:15 in UTC.
	contains(t, weir.Get("/v1/rate-limits/counters?group_id="+group).Text("items.0.reset_at"), "T18:15:00Z")
}

func trustsItsRoots(t *testing.T, built image) {
	certificates := testenv.NewCertificates(t)
	c := built.container(t, "WEIR_ADMIN_TOKEN="+Token, "WEIR_TOKEN="+Token, "WEIR_TLS_CERT=/tls/cert", "WEIR_TLS_KEY=/tls/key")
	c.mount("/tls/cert", certificates.Cert)
	c.mount("/tls/key", certificates.Key)
	c.start()
	c.env = append(c.env, "WEIR_URL=https://"+c.addr)
	contains(t, refuses(t, c.weir("groups", "list")), "unknown authority")
	contains(t, read(t, c.root+roots), "BEGIN CERTIFICATE")
	c.mount(roots, certificates.CA)
	c.succeeds(c.weir("groups", "list"))
}

// stores returns what an operator keeps secret, for new stores.
func stores(t *testing.T) map[string]string {
	return map[string]string{"WEIR_ADMIN_TOKEN": Token, "WEIR_POSTGRES": testenv.StartPostgres(t).URL(), "WEIR_REDIS": testenv.RedisURL(t)}
}

// patient keeps a busy test machine from passing for an outage.
var patient = []string{"WEIR_REDIS_TIMEOUT=30s", "WEIR_DATABASE_TIMEOUT=30s"}

func runsCompose(t *testing.T, built image) {
	compose, secrets := fromYAML(t, read(t, checkout(t, "server/deploy/compose.yaml"))), stores(t)
	var replicas []*Client
	for _, name := range []string{"weir-a", "weir-b"} {
		service, env := compose.Get("services."+name), slices.Clone(patient)
		if file := filepath.Join("server/deploy", service.Get("build.context").String(), service.Get("build.dockerfile").String()); file != "server/deploy/Dockerfile" {
			t.Errorf("%s is built from %s", name, file)
		}
		port := service.Get("ports.0").String()
		contains(t, built.config.Get("ExposedPorts").Raw, `"`+port[strings.LastIndex(port, ":")+1:]+`/tcp"`)
		for variable := range service.Get("environment").Map() {
			env = append(env, variable+"="+secrets[variable])
		}
		replicas = append(replicas, built.container(t, env...).start())
	}
	key := replicas[0].Key(replicas[0].Group(Policy(List(Slots(1)))))
	replicas[0].Reserve(key, 1)
	Eventually(t, "the other replica sees that the slot is taken", func() bool {
		return replicas[1].Admit(key, 1, M{"dry_run": true}).Status == 429
	})
}

func runsThePod(t *testing.T, built image) {
	rendered := newShell(t, checkout(t, ".")).run("helm template weir" + chart + required + "--set drainSeconds=3600")
	pod, secrets, env := objectsOf(t, rendered)["Deployment"].Get("spec.template.spec"), stores(t), slices.Clone(patient)
	spec := pod.Get("containers.0")
	contains(t, built.config.Get("User").String(), pod.Get("securityContext.runAsUser").String()+":"+pod.Get("securityContext.runAsGroup").String())
	contains(t, built.config.Get("Env").Raw, "WEIR_LISTEN=0.0.0.0:"+spec.Get("ports.0.containerPort").String()+`"`)
	for _, variable := range spec.Get("env").Array() {
		env = append(env, variable.Get("name").String()+"="+secrets[variable.Get("valueFrom.secretKeyRef.key").String()])
	}
	c := built.container(t, env...)
	// The pod's file system is read-only.
	newShell(t, c.root).run("chown root data tmp")
	server, weir := c.weir(words(spec.Get("args"))...), Remote(t, "http://"+c.addr)
	serve(t, server)
	probe := func(name string) Reply {
		return weir.As("").Do("GET", spec.Get(name+"Probe.httpGet.path").String(), nil)
	}
	for _, name := range []string{"startup", "liveness", "readiness"} {
		probe(name).Is(200)
	}

	key := weir.Key(weir.Group())
	check(t, server.Process.Signal(syscall.SIGTERM))
	Eventually(t, "the pod is not ready", func() bool { return probe("readiness").Status == 503 })
	c.isUnhealthy("shutting down")
	probe("liveness").Is(200)
	weir.Settle(weir.Reserve(key, 1), 1).Is(200)
}
