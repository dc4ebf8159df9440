// Package chart lays out charts over time. Every position is a percentage of the plot, so an SVG
// drawn from them fits any width without stretching its text.
package chart

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Series is one value for each step.
type Series struct {
	// Name is shown in the legend, and Tone is the class that colours it.
	Name, Tone string
	Values     []float64
}

// Chart is stacked columns, or the line of its one series.
type Chart struct {
	Title   string
	Series  []Series
	Columns []Column
	// Line is the points of the first series, in a box of 100 by 100.
	Line          string
	Levels, Times []Tick
	Empty         bool
}

// Column is one step. Tip has its time and values.
type Column struct {
	X, Width, BarX, BarWidth Percent
	Parts                    []Part
	Tip                      string
}

// Part is one series' share of a column.
type Part struct {
	Y, Height Percent
	Tone      string
}

// Tick is a label on an axis.
type Tick struct {
	At    Percent
	Label string
}

// Percent is a position in the plot, from its left or its top.
type Percent float64

func (p Percent) String() string { return fmt.Sprintf("%.2f%%", float64(p)) }

// Axis is the steps of a chart.
type Axis struct {
	Start time.Time
	Step  time.Duration
}

// New lays out series of one length. The scale reaches at least to least, which is above zero.
func New(title string, axis Axis, least float64, format func(float64) string, series ...Series) *Chart {
	c := &Chart{Title: title, Series: series}
	steps, peak := len(series[0].Values), 0.0
	for i := range steps {
		sum := 0.0
		for _, s := range series {
			sum += s.Values[i]
		}
		peak = max(peak, sum)
	}
	gap := roundUp(max(peak, least) / 4)
	levels := math.Ceil(max(peak, least) / gap)
	top := gap * levels
	for level := 0.0; level <= levels; level++ {
		c.Levels = append(c.Levels, Tick{Percent(100 - 100*level/levels), format(gap * level)})
	}

	var line strings.Builder
	width := 100 / Percent(max(steps, 1))
	for i := range steps {
		at, x := axis.Start.Add(axis.Step*time.Duration(i)).UTC(), width*Percent(i)
		column := Column{X: x, Width: width, BarX: x + width*0.14, BarWidth: width * 0.72, Tip: at.Format("Jan 2, 15:04 UTC")}
		y := Percent(100)
		for _, s := range series {
			if height := Percent(100 * s.Values[i] / top); height > 0 {
				// One denial among a million requests must still be seen.
				height = max(height, 0.7)
				y -= height
				column.Parts = append(column.Parts, Part{y, height, s.Tone})
			}
			column.Tip += "\n" + s.Name + ": " + format(s.Values[i])
		}
		c.Columns = append(c.Columns, column)
		fmt.Fprintf(&line, "%.2f,%.2f ", 100*float64(i)/float64(max(steps-1, 1)), 100-100*series[0].Values[i]/top)
		if label := timeLabel(at, axis.Step*time.Duration(steps)); label != "" && x > 2 && x < 96 {
			c.Times = append(c.Times, Tick{x, label})
		}
	}
	c.Line, c.Empty = line.String(), peak == 0
	return c
}

// roundUp returns the least of 1, 2 and 5 times a power of ten that is at least x.
func roundUp(x float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(x)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= x {
			return factor * power
		}
	}
	return 10 * power
}

// timeLabel names a time if it is round enough for an axis of some length, so that four or five are.
func timeLabel(at time.Time, length time.Duration) string {
	const day = 24 * time.Hour
	for _, every := range []time.Duration{15 * time.Minute, 2 * time.Hour, 6 * time.Hour, 2 * day, 7 * day} {
		switch {
		case length > 5*every:
		case !at.Truncate(every).Equal(at):
			return ""
		case every < day:
			return at.Format("15:04")
		default:
			return at.Format("Jan 2")
		}
	}
	return ""
}
