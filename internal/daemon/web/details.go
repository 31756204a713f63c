package web

import (
	"slices"
	"strings"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/render/report"
)

// detailsPage has the shaper's own figures. It shows no host's address, even to a member.
func (s *site) detailsPage(v *visit) (page, error) { return shared(&s.details, v, s.drawDetails) }

func (s *site) drawDetails(*visit) (page, error) {
	r, err := s.source.Status()
	if err != nil {
		return page{}, err
	}
	headline, good := r.Verdict()
	classes := r.ClassTable()
	return page{title: r.WAN, body: live("details",
		verdict(headline, good),
		report.Paragraph("muted", r.Subtitle()),
		paragraphs("card finding", r.Findings()),
		report.Paragraph("card lead", r.CallSummary()),
		report.Table(r.Overview()),
		paragraphs("card lead", r.AutoRates()),
		report.Charts(s.source.Charts()),
		g.If(len(classes) > 0, g.Group{html.H2(g.Text("Classes")), report.Table(classes)}),
		report.Settings(r.Settings()),
		html.P(html.Class("muted footer"), g.Text(strings.Join(slices.Concat(r.Notes, []string{""}), " ")), html.A(html.Href("metrics"), g.Text("Metrics"))),
	)}, nil
}

func verdict(headline string, good bool) g.Node {
	if good {
		return html.H1(html.Class("verdict good"), g.Text(headline))
	}
	return html.H1(html.Class("verdict bad"), g.Text(headline))
}
