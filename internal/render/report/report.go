// Package report writes self-contained HTML pages of a table and charts.
package report

import (
	_ "embed"
	"html/template"
	"io"

	"aqmd/internal/render/chart"
	"aqmd/internal/render/table"
)

//go:embed style.css
var style string

//go:embed report.html
var markup string

// Page is a report.
type Page struct {
	Title, Intro string
	Table        table.Table
	// Lead, if set, is a chart drawn across the page, above Charts.
	Lead   *chart.Chart
	Charts []chart.Chart
	// Notes lists the settings in force.
	Notes []string
}

// Templates returns the report's template, and the parts that other pages
// share with it: "head" for a title, "table" and "charts".
func Templates() *template.Template {
	return template.Must(template.New("report").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"svg":   drawer(chart.Cell),
		"wide":  drawer(chart.Size{Width: 1000, Height: 340}),
	}).Parse(markup))
}

func drawer(size chart.Size) func(chart.Chart) (template.HTML, error) {
	return func(c chart.Chart) (template.HTML, error) {
		svg, err := c.SVG(size)
		return template.HTML(svg), err // the chart library escapes its texts
	}
}

// Write writes the page.
func (p Page) Write(w io.Writer) error { return Templates().Execute(w, p) }
