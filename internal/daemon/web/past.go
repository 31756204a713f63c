package web

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/daemon/control"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/internal/render/report"
	"aqmd/internal/text/when"
	"aqmd/units"
)

const (
	// timelineLife bounds how often the whole week is read.
	timelineLife = 20 * time.Second
	shownEvents  = 8
)

// timeForm asks about the home, or about a device.
func timeForm(text, device string) g.Node {
	return html.Form(html.Class("card ask"), html.Action("why"),
		html.Label(html.For("at"), g.Text("Time")),
		html.Input(html.ID("at"), html.Name("at"), html.Value(text), html.Placeholder("14:05 or Mon 9pm"), html.Required(), html.AutoComplete("off")),
		g.If(device != "", html.Input(html.Type("hidden"), html.Name("device"), html.Value(device))),
		html.Button(g.Text("Ask")),
	)
}

func whyLink(s when.Span) string {
	return "why?" + url.Values{"from": {s.From.Format(time.RFC3339)}, "to": {s.To.Format(time.RFC3339)}}.Encode()
}

func (s *site) past(v *visit) g.Node {
	timeline, err := s.timeline.get(timelineLife, func() (*answer.Timeline, error) {
		response, err := s.ask(v, control.Request{Command: control.Timeline})
		return response.Timeline, err
	})
	if err != nil {
		return report.Paragraph("card lead capital", err.Error()+".")
	}
	hourLabel := func(start time.Time) string {
		const every = 6
		if start.Hour()%every != 0 {
			return ""
		}
		return start.Format("15:04")
	}
	week := when.Span{From: timeline.Days[0].From, To: timeline.Days[0].From}
	return g.Group{
		html.H2(g.Text("The last 24 hours")), strip(timeline.Hours, "15:04", hourLabel),
		html.H2(g.Text("The last 7 days")), strip(timeline.Days, "Monday", func(start time.Time) string { return start.Format("Mon") }),
		report.Paragraph("muted note", "A taller bar had more traffic. ! marks trouble, and × an outage. Pick a bar to learn more."),
		html.H2(g.Text("This week's events")), s.eventList(v, week, ""),
	}
}

// strip has a bar for each stretch, which leads to what happened in it.
func strip(stretches []answer.Stretch, layout string, label func(time.Time) string) g.Node {
	var most units.Bytes
	for _, s := range stretches {
		most = max(most, s.Bytes)
	}
	return html.Ol(html.Class("card strip"), g.Map(stretches, func(s answer.Stretch) g.Node {
		class, mark := "well", ""
		switch {
		case !s.IsObserved:
			return html.Li(html.Span(html.Class("stretch")), html.Span(html.Class("tick"), g.Text(label(s.From))))
		case s.Cause == quality.CauseLineDown:
			class, mark = "down", "×"
		case s.Cause != quality.CauseNone:
			class, mark = "troubled", "!"
		}
		text := s.From.Format(layout) + ": " + s.Text()
		height := html.Style(fmt.Sprintf("height: %dpx", 4+44*s.Bytes/max(most, 1)))
		return html.Li(
			html.A(html.Class("stretch "+class), html.Href(whyLink(s.Span)), html.Title(text), html.Aria("label", text), g.Text(mark), html.Span(height)),
			html.Span(html.Class("tick"), g.Text(label(s.From))),
		)
	}))
}

// eventList has the latest that overlap a span, or for an instant all since. With a device it leaves out those of others.
func (s *site) eventList(v *visit, span when.Span, device string) g.Node {
	response, err := s.ask(v, control.Request{Command: control.Events, At: &span})
	if err != nil {
		return report.Paragraph("card capital", err.Error()+".")
	}
	events := slices.DeleteFunc(response.Events, func(e answer.Event) bool {
		isLater := span.To.After(span.From) && e.Start.After(span.To)
		return isLater || device != "" && e.Device != "" && e.Device != device
	})
	if len(events) == 0 {
		return report.Paragraph("card", "No outage or problem is on record.")
	}
	slices.Reverse(events)
	now := s.source.Now()
	rows := g.Map(events[:min(len(events), shownEvents)], func(e answer.Event) g.Node {
		return html.Li(html.A(html.Class("row"), html.Href(whyLink(when.Span{From: e.Start, To: e.End})),
			html.Span(html.Class("wide"), g.Text(e.Text)),
			html.Span(html.Class("muted capital"), g.Text(when.Format(e.Start.Truncate(time.Minute), now)+", "+e.Length())),
		))
	})
	more := report.Paragraph("muted note", fmt.Sprintf("And %d earlier ones. Pick a day or an hour to see them.", len(events)-shownEvents))
	return g.Group{html.Ul(html.Class("card rows"), rows), g.If(len(events) > shownEvents, more)}
}

// spanOf reads the time that a request asks about, in one field or else from and to. It is nil if there is none.
func (s *site) spanOf(r *http.Request, field string) (*when.Span, error) {
	if text := r.FormValue(field); text != "" {
		span, err := when.Parse(text, s.source.Now())
		return &span, err
	}
	if r.FormValue("from") == "" {
		return nil, nil
	}
	from, fromError := time.Parse(time.RFC3339, r.FormValue("from"))
	to, toError := time.Parse(time.RFC3339, r.FormValue("to"))
	if fromError != nil || toError != nil || to.Before(from) {
		return nil, fmt.Errorf("from and to are two times such as %s, the earlier first", s.source.Now().Format(time.RFC3339))
	}
	return &when.Span{From: from, To: to}, nil
}

func (s *site) why(v *visit) (page, error) {
	request := control.Request{Command: control.Why}
	if v.isMember { // an error about a name would tell anyone else which names there are
		request.Device = v.FormValue("device")
	}
	form := timeForm(v.FormValue("at"), request.Device)
	var response control.Response
	var err error
	if request.At, err = s.spanOf(v.Request, "at"); err == nil {
		response, err = s.ask(v, request)
	}
	if err != nil {
		return page{title: "What happened?", code: http.StatusBadRequest, body: g.Group{html.H1(g.Text("What happened?")), complaintAbout(err.Error() + "."), form}}, nil
	}
	why := response.Why
	heading, device := "What happened?", ""
	if request.Device != "" {
		heading, device = "What happened to "+why.Device+"?", why.Device
	}
	return page{title: "What happened?", body: g.Group{
		html.H1(g.Text(heading)),
		report.Paragraph("muted", why.Period(s.source.Now())+"."),
		explanation(why),
		html.H2(g.Text("Events of that time")), s.eventList(v, why.Span, device),
		html.H2(g.Text("Another time")), form,
	}}, nil
}
