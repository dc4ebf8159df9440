//go:build integration

package shipping

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

const alertsFile = "server/deploy/prometheus/alerts.yaml"

type alertRule struct{ Alert, Expr string }

func alertRules(t *testing.T) []alertRule {
	var file struct{ Groups []struct{ Rules []alertRule } }
	check(t, yaml.Unmarshal([]byte(read(t, checkout(t, alertsFile))), &file))
	if len(file.Groups) != 1 || len(file.Groups[0].Rules) == 0 {
		t.Fatalf("%s must have one group of rules", alertsFile)
	}
	return file.Groups[0].Rules
}

func TestTheAlertRulesPassTheirTests(t *testing.T) {
	t.Parallel()
	newShell(t, checkout(t, ".")).run(example(t, "docs/deploy.md", "sh", "promtool"))
	for _, rule := range alertRules(t) {
		contains(t, read(t, checkout(t, "server/deploy/prometheus/alerts_test.yaml")), "alertname: "+rule.Alert+"\n")
		contains(t, read(t, checkout(t, "docs/deploy.md")), "| `"+rule.Alert+"` |")
	}

	prometheus := newShell(t, t.TempDir())
	prometheus.write("prometheus.yaml", example(t, "docs/metrics.md", "yaml", "scrape_configs"))
	prometheus.write("alerts.yaml", read(t, checkout(t, alertsFile)))
	prometheus.write("weir-token", Token)
	contains(t, prometheus.run("promtool check config prometheus.yaml"), "rules found")
}

func TestTheAlertRulesSelectSeriesThatExist(t *testing.T) {
	t.Parallel()
	w := Embedded(t)
	w.Group(Policy(List(Budget("DAY", "1"), Limit("TOKEN", "MONTH", 1))))
	exported := strings.Split(w.Get("/metrics").Raw, "\n")
	for _, rule := range alertRules(t) {
		selectors := regexp.MustCompile(`(weir_\w+)(?:\{(.*?)\})?`).FindAllStringSubmatch(rule.Expr, -1)
		if selectors == nil {
			contains(t, rule.Expr, `up{job="weir"}`)
		}
		for _, selector := range selectors {
			wanted := []string{""}
			for _, matcher := range regexp.MustCompile(`(\w+)=~?"(.*?)"`).FindAllStringSubmatch(selector[2], -1) {
				for value := range strings.SplitSeq(matcher[2], "|") {
					wanted = append(wanted, matcher[1]+`="`+value+`"`)
				}
			}
			if by := regexp.MustCompile(`by \((.*?)\)`).FindStringSubmatch(rule.Expr); by != nil {
				for label := range strings.SplitSeq(strings.TrimPrefix(by[1], "job"), ", ") {
					if label != "" {
						wanted = append(wanted, label+"=")
					}
				}
			}
			for _, label := range wanted {
				if !slices.ContainsFunc(exported, regexp.MustCompile("^"+selector[1]+`\b.*\b`+label).MatchString) {
					t.Errorf("%s uses %s{%s}, which is not exported", rule.Alert, selector[1], label)
				}
			}
		}
	}
}
