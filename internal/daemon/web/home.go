package web

import (
	"fmt"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history/answer"
	"aqmd/internal/render/report"
	"aqmd/units"
)

// shownDevices fit on a phone's screen.
const shownDevices = 6

func (s *site) home(v *visit) (page, error) {
	if v.isMember {
		return s.drawHome(v)
	}
	return shared(&s.publicHome, v, s.drawHome)
}

func (s *site) drawHome(v *visit) (page, error) {
	r, err := s.statusFor(v)
	if err != nil {
		return page{}, err
	}
	now, err := s.ask(v, control.Request{Command: control.Why})
	if err != nil {
		now.Why = new(answer.Why) // the rest of the page does without the history
	}
	return page{title: r.WAN, body: g.Group{
		live("answer", answerFirst(r, now.Why)),
		html.Div(html.Class("columns"),
			html.Div(live("line", html.H2(g.Text("The line now")), lineUse(r)), live("devices", s.busiestDevices(v, r))),
			html.Div(html.H2(g.Text("What happened at this time?")), timeForm("", ""), live("past", s.past(v))),
		),
	}}, nil
}

func (s *site) statusFor(v *visit) (*status.Report, error) {
	if !v.isMember {
		return s.source.Status()
	}
	response, err := s.source.Answer(control.Request{Command: control.Status})
	return response.Status, err
}

func answerFirst(r *status.Report, why *answer.Why) g.Node {
	headline, good := r.Headline(why)
	findings := r.Findings()
	return g.Group{
		verdict(headline, good),
		report.Paragraph("calls", r.CallSentence(why)),
		g.If(why.IsTroubled, explanation(why)),
		g.If(len(findings) > 0 && !why.IsTroubled, paragraphs("card finding", findings)),
	}
}

func explanation(why *answer.Why) g.Node {
	class := "card"
	if why.IsTroubled {
		class += " finding"
	}
	return html.Div(html.Class(class),
		html.P(html.Strong(g.Text(why.Text))),
		html.Ul(g.Map(why.Evidence, func(e answer.Evidence) g.Node { return html.Li(g.Text(e.Text)) })),
		g.If(why.Advice != "", html.P(g.Text(why.Advice))),
	)
}

// bar shows a part of a whole. The text beside it says the same.
func bar(part, whole units.Rate) g.Node {
	share := min(float64(part)/float64(max(whole, 1)), 1)
	return html.Span(html.Class("bar"), html.Span(html.Style(fmt.Sprintf("width: %.0f%%", 100*share))))
}

func lineUse(r *status.Report) g.Node {
	var rows g.Group
	for i := len(r.Directions) - 1; i >= 0; i-- { // people think of the download first
		d := &r.Directions[i]
		text := d.Throughput.String()
		if room := d.Room(); room != 0 {
			text += " of " + room.String()
		}
		rows = append(rows, html.Li(html.Div(html.Class("row"),
			html.Span(html.Class("name capital"), g.Text(d.Direction)), html.Span(g.Text(text)), g.If(d.Room() != 0, bar(d.Throughput, d.Room())),
		)))
	}
	return g.Group{html.Ul(html.Class("card rows"), rows), paragraphs("muted note", r.VolumeSentences())}
}

func (s *site) busiestDevices(v *visit, r *status.Report) g.Node {
	heading := html.H2(g.Text("Who is using it"))
	if !v.isMember {
		return g.Group{heading, html.P(html.Class("card"), html.A(html.Href("login"), g.Text("Log in")), g.Text(" to see the devices, and to favour or limit one."))}
	}
	devices, err := s.devicesToday(v)
	if err != nil {
		return g.Group{heading, report.Paragraph("card capital", err.Error()+".")}
	}
	more := html.P(html.Class("note"), html.A(html.Href("devices"), g.Textf("All %d devices", len(devices))))
	return g.Group{heading, deviceList(devices[:min(len(devices), shownDevices)], r.Changes), g.If(len(devices) > shownDevices, more)}
}
