package chart_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-limits/weir/server/internal/edge/console/chart"
)

func draw(series ...chart.Series) *chart.Chart {
	axis := chart.Axis{Start: time.Date(2026, 1, 14, 12, 0, 0, 0, time.UTC), Step: 15 * time.Minute}
	return chart.New("", axis, 4, func(n float64) string { return fmt.Sprint(n) }, series...)
}

func TestColumnsStackOnARoundScale(t *testing.T) {
	c := draw(chart.Series{Tone: "a", Values: []float64{100, 0, 0, 0}}, chart.Series{Tone: "b", Values: []float64{70, 0, 0.001, 0}})
	got := fmt.Sprint(c.Levels, c.Times, c.Columns[0].Parts, c.Columns[1].Parts, c.Columns[2].Parts, c.Empty)
	const want = "[{100.00% 0} {75.00% 50} {50.00% 100} {25.00% 150} {0.00% 200}] [{25.00% 12:15} {50.00% 12:30} {75.00% 12:45}] " +
		"[{50.00% 50.00% a} {15.00% 35.00% b}] [] [{99.30% 0.70% b}] false"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestChartOfNothingStillHasAScale(t *testing.T) {
	for _, values := range [][]float64{nil, {0}, {0, 0}} {
		if c := draw(chart.Series{Values: values}); !c.Empty || len(c.Levels) != 5 || c.Levels[4].Label != "4" {
			t.Errorf("%v gives %+v", values, c)
		}
	}
}
