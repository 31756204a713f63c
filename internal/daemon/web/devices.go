package web

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/internal/render/report"
	"aqmd/internal/text/when"
	"aqmd/units"
)

// idleBelow is the chatter of a device that nobody is using.
const idleBelow = 20 * units.Kbit

func rateOf(d *answer.Device) units.Rate {
	if rate := d.DownloadRate + d.UploadRate; rate >= idleBelow {
		return rate
	}
	return 0
}

// devicesToday has the busiest of the moment first, and then those that have used most.
func (s *site) devicesToday(v *visit) ([]answer.Device, error) {
	midnight := config.Day.Start(s.source.Now(), 1)
	response, err := s.ask(v, control.Request{Command: control.Devices, At: &when.Span{From: midnight, To: midnight}})
	if err != nil {
		return nil, err
	}
	devices := response.Devices.List
	slices.SortStableFunc(devices, func(a, b answer.Device) int { return cmp.Compare(rateOf(&b), rateOf(&a)) })
	return devices, nil
}

// idOf returns what stands for a device in a request.
func idOf(d *answer.Device) string { return cmp.Or(d.MAC, d.Label) }

func deviceLink(id string) string { return "device?device=" + url.QueryEscape(id) }

func presentUse(d *answer.Device) string {
	switch {
	case rateOf(d) == 0:
		return "idle"
	case d.UploadRate > d.DownloadRate:
		return d.UploadRate.String() + " up"
	}
	return d.DownloadRate.String() + " down"
}

func hasSlowWiFi(d *answer.Device) bool {
	return d.InsideDelay != nil && float64(*d.InsideDelay) >= quality.SlowInside.Seconds()
}

func deviceList(devices []answer.Device, changes status.Changes) g.Node {
	if len(devices) == 0 {
		return report.Paragraph("card", "No device has had traffic today.")
	}
	var all units.Rate
	for i := range devices {
		all += rateOf(&devices[i])
	}
	return html.Ul(html.Class("card rows"), g.Map(devices, func(d answer.Device) g.Node {
		var tags g.Group
		for _, c := range changes {
			tags = append(tags, g.If(c.Device == d.Label, html.Span(html.Class("tag"), g.Text(c.State()))))
		}
		tags = append(tags, g.If(hasSlowWiFi(&d), html.Span(html.Class("tag slow"), g.Text("slow Wi-Fi"))))
		return html.Li(html.A(html.Class("row"), html.Href(deviceLink(idOf(&d))),
			html.Span(html.Class("name"), g.El("bdi", g.Text(d.Label))), html.Span(g.Text(presentUse(&d))),
			g.If(rateOf(&d) > 0, bar(rateOf(&d), all)),
			html.Span(html.Class("wide muted"), g.Text((d.Downloaded+d.Uploaded).Volume()+" today "), tags),
		))
	}))
}

func (s *site) devicesPage(v *visit) (page, error) {
	changes, err := s.source.Answer(control.Request{Command: control.Device})
	if err != nil {
		return page{}, err
	}
	devices, err := s.devicesToday(v)
	list := deviceList(devices, changes.Changes)
	if err != nil {
		list = report.Paragraph("card capital", err.Error()+".")
	}
	return page{title: "Devices", body: g.Group{
		html.H1(g.Text("Devices")), report.Paragraph("muted", "All that have had traffic today, the busiest first."), live("devices", list),
	}}, nil
}

func (s *site) devicePage(v *visit) (page, error) { return s.drawDevice(v, ""), nil }

func (s *site) drawDevice(v *visit, complaint string) page {
	id := v.FormValue("device")
	response, err := s.ask(v, control.Request{Command: control.Devices, Device: id})
	if err != nil || id == "" || len(response.Devices.List) == 0 {
		return page{title: "Device", code: http.StatusNotFound, body: g.Group{
			html.H1(g.Text("No such device")), complaintAbout(complaint), report.Paragraph("card", "It has had no traffic this month, or is forgotten."),
		}}
	}
	d := &response.Devices.List[0]
	p := page{title: "Device", body: g.Group{
		html.H1(g.El("bdi", g.Text(d.Label))), complaintAbout(complaint),
		html.Div(html.Class("columns"),
			html.Div(live("figures", html.H2(g.Text("Now")), deviceFigures(d)), live("change", s.changeInForce(id)), changeForms(id)),
			html.Div(
				live("trouble", s.deviceTrouble(v, id)),
				html.H2(g.Text("What happened at this time?")), timeForm("", id),
				report.Paragraph("muted note", strings.Join(strings.Fields(fmt.Sprint(d.MAC, " ", strings.Trim(fmt.Sprint(d.Addresses), "[]"))), ", ")),
			),
		),
	}}
	if complaint != "" {
		p.code = http.StatusBadRequest
	}
	return p
}

func deviceFigures(d *answer.Device) g.Node {
	inside := "not known"
	if d.InsideDelay != nil {
		inside = units.Delay(time.Duration(float64(*d.InsideDelay) * float64(time.Second)))
	}
	row := func(id, name, value string) g.Node {
		return html.Li(html.Div(html.Class("row"), html.Span(html.Class("name"), g.Text(name)), html.Span(html.ID(id), g.Text(value))))
	}
	return html.Ul(html.Class("card rows"),
		row("download", "Download", d.DownloadRate.String()), row("upload", "Upload", d.UploadRate.String()),
		row("inside", "Delay in its Wi-Fi or cable", inside), row("month", "This month", (d.Downloaded+d.Uploaded).Volume()),
	)
}

func (s *site) deviceTrouble(v *visit, id string) g.Node {
	response, err := s.ask(v, control.Request{Command: control.Why, Device: id})
	if err != nil || !response.Why.IsTroubled {
		return nil
	}
	return g.Group{html.H2(g.Text("Trouble")), explanation(response.Why)}
}

func changeForm(id string, action control.Action, fields ...g.Node) g.Node {
	return html.Form(html.Class("card ask"), html.Method("post"), html.Action(deviceLink(id)),
		html.Input(html.Type("hidden"), html.Name("action"), html.Value(string(action))), g.Group(fields))
}

func (s *site) changeInForce(id string) g.Node {
	response, err := s.source.Answer(control.Request{Command: control.Device, Device: id})
	if err != nil || len(response.Changes) == 0 {
		return nil
	}
	state := html.Strong(html.Class("grow"), g.Text("It is "+response.Changes[0].State()+"."))
	return html.Div(html.Class("lead in-force"), changeForm(id, control.Undo, state, html.Button(html.ID("undo"), g.Text("Undo"))))
}

func changeForms(id string) g.Node {
	option := func(rate, use string) g.Node {
		return html.Option(html.Value(rate+"mbit"), g.Text(rate+" Mbit/s: "+use))
	}
	return g.Group{
		html.H2(g.Text("For the next hour")),
		changeForm(id, control.Favour, html.Span(html.Class("grow"), g.Text("Let it go first when the line is full.")), html.Button(html.ID("favour"), g.Text("Favour"))),
		changeForm(id, control.Limit,
			html.Label(html.For("rate"), g.Text("Rate")),
			html.Select(html.ID("rate"), html.Name("rate"), option("1", "music"), option("3", "video"), option("10", "HD")),
			html.Button(html.ID("limit"), g.Text("Limit"))),
	}
}

// changeOf reads the fields device, action, rate and for.
func changeOf(r *http.Request) (request control.Request, err error) {
	request = control.Request{Command: control.Device, Device: r.FormValue("device"), Action: control.Action(r.PostFormValue("action"))}
	if text := r.PostFormValue("rate"); text != "" {
		if request.Rate, err = units.ParseRate(text); err != nil {
			return request, err
		}
	}
	if text := r.PostFormValue("for"); text != "" {
		request.For, err = when.ParseLength(text)
	}
	if request.Action == "" {
		return request, errors.New("the form needs an action: favour, limit or undo")
	}
	return request, err
}

func (s *site) changeDevice(v *visit) (page, error) {
	request, err := changeOf(v.Request)
	if err == nil {
		_, err = s.source.Answer(request)
	}
	if err != nil {
		return s.drawDevice(v, err.Error()+"."), nil
	}
	return page{next: deviceLink(request.Device)}, nil
}
