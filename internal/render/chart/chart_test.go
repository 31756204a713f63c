package chart

import (
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"
)

type drawing struct {
	Box   string   `xml:"viewBox,attr"`
	Texts []string `xml:"text"`
	Lines []struct {
		Path   string `xml:"d,attr"`
		Colour string `xml:"stroke,attr"`
		Dashes string `xml:"stroke-dasharray,attr"`
	} `xml:"g>path"`
}

func draw(t *testing.T, c Figure) (d drawing) {
	t.Helper()
	svg, err := c.SVG(Cell)
	if err == nil {
		err = xml.Unmarshal(svg, &d)
	}
	if err != nil || strings.Contains(string(svg), "NaN") || strings.Contains(string(svg), "Inf") {
		t.Fatalf("%v in %s", err, svg)
	}
	return d
}

func TestNamesStayText(t *testing.T) {
	const name = `</text><script>"&`
	if d := draw(t, Chart{Title: name, Lines: []Line{{Name: name}}}); !slices.Equal(d.Texts[:2], []string{name, name}) {
		t.Errorf("texts %q", d.Texts)
	}
}

func TestAGapBreaksTheLine(t *testing.T) {
	var line Line
	for x, y := range []float64{1, 2, math.NaN(), 3, 4, math.Inf(1), 5, 5} {
		line.Add(float64(x), y)
	}
	if path := draw(t, Chart{Lines: []Line{line}}).Lines[0].Path; strings.Count(path, "M") != 3 {
		t.Errorf("path %s", path)
	}
}

func TestAxesCoverTheValuesInRoundSteps(t *testing.T) {
	line := Line{Name: "a", Points: []Point{{X: 0, Y: 0.02}, {X: 30, Y: 370}}}
	for floor, want := range map[float64]string{
		0:   " a 0 100 200 300 400 0s 5s 10s 15s 20s 25s 30s",
		0.1: " a 0.1 1 10 100 1000 0s 5s 10s 15s 20s 25s 30s",
	} {
		if got := strings.Join(draw(t, Chart{XUnit: "s", LogFloor: floor, Lines: []Line{line}}).Texts, " "); got != want {
			t.Errorf("floor %v: %q", floor, got)
		}
	}
}

func TestSixteenSeriesLookDifferent(t *testing.T) {
	var lines Chart
	var marks Scatter
	for i := range Styles {
		name := strings.Repeat("n", 40)
		lines.Lines = append(lines.Lines, Line{Name: name, Colour: i, Points: []Point{{X: 1, Y: 1}}})
		marks.Series = append(marks.Series, Series{Name: name, Colour: i, Marks: []Mark{{Point: Point{X: 1, Y: 1}}}})
	}
	for _, figure := range []Figure{lines, marks} {
		d := draw(t, figure)
		looks := map[string]bool{}
		for _, line := range d.Lines {
			looks[line.Colour+line.Dashes] = true
		}
		if len(looks) != Styles || d.Box != "0 0 480 522" {
			t.Errorf("%T has %d looks, in %q", figure, len(looks), d.Box)
		}
	}
}

func TestAScatterFitsItsAxesToTheMarks(t *testing.T) {
	marks := []Mark{{Point: Point{X: 0, Y: 17.3}, Error: 0.5}, {Point: Point{X: 1, Y: 19.2}}, {Point: Point{X: 2, Y: math.NaN()}}}
	s := Scatter{Title: "t", XTitle: "flows", Categories: []string{"2", "16", "64"}, Tight: true, Series: []Series{{Name: "a", Marks: marks}}}
	if got := strings.Join(draw(t, s).Texts, " "); got != "t a 16 17 18 19 20 2 16 64 flows" {
		t.Errorf("texts %q", got)
	}
}
