// Package report writes self-contained HTML pages of a table and charts.
//
// Pages are built of nodes, which escape their text. Go's templates would do that too, but they call
// methods by name. The linker must then keep every method of every type, a fifth of the program.
package report

import (
	_ "embed"
	"io"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/render/chart"
	"aqmd/internal/render/table"
)

//go:embed style.css
var style string

// Page is a report.
type Page struct {
	Title    string
	Sections []Section
	// Notes lists the settings in force.
	Notes []string
}

// Section is the results of one experiment.
type Section struct {
	Intro string
	Table table.Table
	// Lead, if set, is a chart drawn across the page, above Charts.
	Lead   chart.Figure
	Charts []chart.Figure
}

// Write writes the page.
func (p Page) Write(w io.Writer) error {
	return Document(p.Title, html.Main(
		html.H1(g.Text(p.Title)),
		g.Map(p.Sections, Section.node),
		g.If(len(p.Notes) > 0, Settings(p.Notes)),
	)).Render(w)
}

func (s Section) node() g.Node {
	var lead g.Node
	if s.Lead != nil {
		lead = figure("card lead", s.Lead, chart.Size{Width: 1000, Height: 340})
	}
	return g.Group{Paragraph("muted", s.Intro), g.If(len(s.Table) > 0, Table(s.Table)), lead, Charts(s.Charts)}
}

// Document returns a whole page with the style sheet.
func Document(title string, body ...g.Node) g.Node { return StyledDocument(title, "", body...) }

// StyledDocument is Document with further rules of CSS.
func StyledDocument(title, moreStyle string, body ...g.Node) g.Node {
	head := html.Head(
		html.Meta(html.Charset("utf-8")),
		html.Meta(html.Name("viewport"), html.Content("width=device-width, initial-scale=1")),
		html.Link(html.Rel("icon"), html.Href("data:,")),
		html.TitleEl(g.Text(title)),
		html.StyleEl(g.Raw(style+moreStyle)),
	)
	return html.Doctype(html.HTML(html.Lang("en"), head, html.Body(body...)))
}

// Paragraph returns text in the given classes of the style sheet.
func Paragraph(class, text string) g.Node { return html.P(html.Class(class), g.Text(text)) }

// Table returns t, with its first row and its first column as headings.
func Table(t table.Table) g.Node {
	var rows g.Group
	for row, texts := range t {
		var cells g.Group
		for column, text := range texts {
			cell := html.Td
			if row == 0 || column == 0 {
				cell = html.Th
			}
			cells = append(cells, cell(g.Text(text)))
		}
		rows = append(rows, html.Tr(cells))
	}
	return html.Div(html.Class("card scroll"), html.Table(rows))
}

// Charts returns a grid of charts.
func Charts[F chart.Figure](charts []F) g.Node {
	return html.Div(html.Class("grid"), g.Map(charts, func(c F) g.Node { return figure("card", c, chart.Cell) }))
}

func figure(class string, c chart.Figure, size chart.Size) g.Node {
	drawing := g.NodeFunc(func(w io.Writer) error {
		svg, err := c.SVG(size)
		if err != nil {
			return err
		}
		return g.Raw(string(svg)).Render(w) // the chart has escaped its texts
	})
	return html.Figure(html.Class(class), html.Role("img"), html.Aria("label", c.Caption()), drawing)
}

// Settings returns a list of the settings in force, under its heading.
func Settings(lines []string) g.Node {
	item := func(line string) g.Node { return html.Li(html.Code(g.Text(line))) }
	return g.Group{html.H2(g.Text("Settings in force")), html.Ul(html.Class("card"), g.Map(lines, item))}
}
