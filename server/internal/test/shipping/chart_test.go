//go:build integration

package shipping

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v4"
)

const (
	chart    = " server/deploy/chart "
	required = " --set image.repository=weir,image.tag=v1,existingSecret=stores "
)

// fromYAML lets gjson's paths read a YAML document.
func fromYAML(t *testing.T, text string) gjson.Result {
	var document any
	check(t, yaml.Unmarshal([]byte(text), &document))
	encoded, err := json.Marshal(document)
	check(t, err)
	return gjson.ParseBytes(encoded)
}

// objectsOf returns the objects that Helm has rendered, by kind.
func objectsOf(t *testing.T, rendered string) map[string]gjson.Result {
	objects := map[string]gjson.Result{}
	for text := range strings.SplitSeq(rendered, "\n---\n") {
		object := fromYAML(t, text)
		objects[object.Get("kind").String()] = object
	}
	return objects
}

func TestTheChartIsValid(t *testing.T) {
	t.Parallel()
	root, scratch := newShell(t, checkout(t, ".")), newShell(t, t.TempDir())
	everyValue := required + "--values " + checkout(t, "server/internal/test/shipping/testdata/values.yaml")
	root.run("helm lint --strict" + chart + required + "; helm lint --strict" + chart + everyValue)

	plain := root.run(strings.Replace(example(t, "docs/deploy.md", "sh", "helm upgrade"), "upgrade --install", "template", 1))
	full := root.run("helm template limits" + chart + everyValue)
	scratch.write("all.yaml", plain+"\n"+full)
	for _, version := range []string{"1.25", "1.37"} {
		// A kind that it has no schema for is only a warning, so count those that passed.
		if report := scratch.run("kubernetes-validate --strict --kubernetes-version " + version + " all.yaml"); strings.Count(report, " passed for ") != 6 {
			t.Errorf("Kubernetes %s:\n%s", version, report)
		}
	}

	for name, rendered := range map[string]string{"weir": plain, "limits-weir": full} {
		objects := objectsOf(t, rendered)
		labels := objects["Deployment"].Get("spec.template.metadata.labels").Raw
		for kind, selector := range map[string]string{"Deployment": "spec.selector.matchLabels", "PodDisruptionBudget": "spec.selector.matchLabels", "Service": "spec.selector"} {
			if object := objects[kind]; labels == "" || object.Get(selector).Raw != labels || object.Get("metadata.name").String() != name {
				t.Errorf("this %s is not named %s, or does not select %s: %s", kind, name, labels, object.Raw)
			}
		}
	}
	for path, want := range map[string]string{
		"terminationGracePeriodSeconds":              `3630`,
		"containers.0.args":                          `["serve","--drain-delay=3600s","--end-user-header=X-User: #1"]`,
		"containers.0.readinessProbe.httpGet.scheme": `"HTTPS"`,
		"containers.0.volumeMounts.#.name":           `["weir-tls","ca"]`,
		"volumes.#.name":                             `["weir-tls","ca"]`,
	} {
		if got := objectsOf(t, full)["Deployment"].Get("spec.template.spec." + path).Raw; got != want {
			t.Errorf("%s is %s, want %s", path, got, want)
		}
	}
}

func TestTheChartNamesAMissingOrWrongValue(t *testing.T) {
	t.Parallel()
	for values, named := range map[string]string{
		"--set image.repository=weir,image.tag=v1": "existingSecret",
		"--set existingSecret=stores":              "repository",
		required + "--set replica=3":               "replica",
		required + "--set resources.limit.cpu=1":   "limit",
		required + "--set drainSeconds=10s":        "drainSeconds",
		required + "--set maxUnavailable=0":        "maxUnavailable",
	} {
		contains(t, refuses(t, newShell(t, checkout(t, ".")).command("helm template weir"+chart+values)), named)
	}
}
