package web

import (
	"bytes"
	_ "embed"
	"html/template"
	"net/http"
	"sync"
	"time"

	"aqmd/internal/daemon/status"
	"aqmd/internal/render/chart"
	"aqmd/internal/render/report"
)

//go:embed page.html
var markup string

//go:embed page.js
var script []byte

// pageLife bounds how often the charts are drawn, however many are watching.
const pageLife = time.Second

type view struct {
	*status.Report
	Headline string
	Good     bool
	Charts   []chart.Chart
}

// page serves the live page. It shows no host's address.
type page struct {
	source    Source
	templates func() *template.Template

	mu    sync.Mutex
	html  []byte
	drawn time.Time
}

func newPage(source Source) *page {
	return &page{source: source, templates: sync.OnceValue(func() *template.Template {
		return template.Must(report.Templates().New("live").Parse(markup))
	})}
}

func (p *page) render() ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.drawn) < pageLife {
		return p.html, nil
	}
	r, err := p.source.Status()
	if err != nil {
		return nil, err
	}
	v := view{Report: r, Charts: p.source.Charts()}
	v.Headline, v.Good = r.Verdict()
	var html bytes.Buffer
	if err := p.templates().Execute(&html, v); err != nil {
		return nil, err
	}
	p.html = html.Bytes()
	p.drawn = time.Now()
	return p.html, nil
}

func (p *page) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	html, err := p.render()
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Security-Policy",
		"default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'")
	send(w, "text/html", html)
}

func send(w http.ResponseWriter, kind string, body []byte) {
	w.Header().Set("Content-Type", kind+"; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(body) // a client that has left needs no answer
}
