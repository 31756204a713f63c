package web

import (
	"bytes"
	_ "embed"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/daemon/status"
	"aqmd/internal/render/chart"
	"aqmd/internal/render/report"
)

//go:embed page.js
var script []byte

// pageLife bounds how often the charts are drawn, however many are watching.
const pageLife = time.Second

// page serves the live page. It shows no host's address.
type page struct {
	source Source

	mu     sync.Mutex
	markup []byte
	drawn  time.Time
}

func (p *page) render() ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.drawn) < pageLife {
		return p.markup, nil
	}
	r, err := p.source.Status()
	if err != nil {
		return nil, err
	}
	var markup bytes.Buffer
	if err := layOut(r, p.source.Charts()).Render(&markup); err != nil {
		return nil, err
	}
	p.markup = markup.Bytes()
	p.drawn = time.Now()
	return p.markup, nil
}

func layOut(r *status.Report, charts []chart.Chart) g.Node {
	headline, good := r.Verdict()
	verdict := "verdict bad"
	if good {
		verdict = "verdict good"
	}
	paragraphs := func(class string, texts []string) g.Node {
		return g.Map(texts, func(text string) g.Node { return report.Paragraph(class, text) })
	}
	classes := r.ClassTable()
	footer := strings.Join(slices.Concat(r.Notes, []string{"This page is read-only. "}), " ")

	offline := html.P(html.ID("offline"), html.Class("card finding"), html.Role("alert"), g.Attr("hidden"),
		g.Text("aqmd does not answer. These figures are old."))
	main := html.Main(
		html.H1(html.Class(verdict), g.Text(headline)),
		report.Paragraph("muted", r.Subtitle()),
		paragraphs("card finding", r.Findings()),
		report.Paragraph("card lead", r.CallSummary()),
		report.Table(r.Overview()),
		paragraphs("card lead", r.AutoRates()),
		report.Charts(charts),
		g.If(len(classes) > 0, g.Group{html.H2(g.Text("Classes")), report.Table(classes)}),
		report.Settings(r.Settings()),
		html.P(html.Class("muted footer"), g.Text(footer), html.A(html.Href("metrics"), g.Text("Metrics"))),
	)
	return report.Document("aqmd: "+r.WAN, offline, main, html.Script(html.Src("page.js")))
}

func (p *page) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	markup, err := p.render()
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Security-Policy",
		"default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'")
	send(w, "text/html", markup)
}

func send(w http.ResponseWriter, kind string, body []byte) {
	w.Header().Set("Content-Type", kind+"; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(body) // a client that has left needs no answer
}
