package web

import (
	"bytes"
	"cmp"
	_ "embed"
	"net/http"
	"sync"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/daemon/control"
	"aqmd/internal/history/answer"
	"aqmd/internal/render/report"
)

var (
	//go:embed page.js
	script []byte
	//go:embed page.css
	style string
)

// pageLife bounds how often a page for anyone is drawn, however many are watching.
const pageLife = time.Second

// visit is a request for a page.
type visit struct {
	*http.Request
	// isMember is set for someone who has logged in, and hasLogin if anyone can.
	isMember, hasLogin bool
}

// page is what goes into the frame that all pages share.
type page struct {
	title string
	body  g.Node
	// code is 0 for OK.
	code int
	// isPrivate keeps other sites from framing a page, also for someone who has not logged in.
	isPrivate bool
	// next, if set, is where to go in its place.
	next string
}

type drawer func(*visit) (page, error)

func (s *site) show(w http.ResponseWriter, v *visit, draw drawer) {
	p, err := draw(v)
	if err == nil && p.next != "" {
		redirect(w, p.next)
		return
	}
	var markup bytes.Buffer
	if err == nil {
		err = frame(v, p).Render(&markup)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	policy := "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'self'"
	if p.isPrivate || v.isMember {
		policy += "; frame-ancestors 'none'"
	}
	w.Header().Set("Content-Security-Policy", policy)
	send(w, cmp.Or(p.code, http.StatusOK), "text/html", markup.Bytes())
}

func frame(v *visit, p page) g.Node {
	link := func(path, text string) g.Node {
		return html.A(html.Href("."+path), g.If(v.URL.Path == path, html.Aria("current", "page")), g.Text(text))
	}
	door := link("/login", "Log in")
	if v.isMember {
		door = html.Form(html.Method("post"), html.Action("logout"), html.Button(g.Text("Log out")))
	}
	offline := html.P(html.ID("offline"), html.Class("card finding"), html.Role("alert"), g.Attr("hidden"),
		g.Text("This page is out of date, since aqmd does not answer. If it has stopped, the line still works, without shaping."))
	return report.StyledDocument("aqmd: "+p.title, style,
		html.Nav(link("/", "Home"), g.If(v.isMember, link("/devices", "Devices")), link("/details", "Details"), door),
		offline, html.Main(p.body), html.Script(html.Src("page.js")))
}

// live returns a part that the script keeps up to date.
func live(id string, nodes ...g.Node) g.Node {
	return html.Section(html.ID(id), html.Data("live", ""), g.Group(nodes))
}

func paragraphs(class string, texts []string) g.Node {
	return g.Map(texts, func(text string) g.Node { return report.Paragraph(class, text) })
}

// ask puts a question to the daemon, discreetly unless it is a member's. Questions take turns, and leave the router time for other work.
func (s *site) ask(v *visit, request control.Request) (control.Response, error) {
	select {
	case s.asking <- struct{}{}:
	case <-v.Context().Done():
		return control.Response{}, v.Context().Err()
	}
	defer func() { <-s.asking }()
	request.Discreet = !v.isMember
	return s.source.Answer(request)
}

// cached keeps a value for a while.
type cached[T rendered | *answer.Timeline] struct {
	mu    sync.Mutex
	value T
	made  time.Time
}

func (c *cached[T]) get(life time.Duration, create func() (T, error)) (T, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.made) < life {
		return c.value, nil
	}
	value, err := create()
	if err == nil {
		c.value, c.made = value, time.Now()
	}
	return value, err
}

// rendered is a page whose body is markup already.
type rendered page

// shared draws a page that is the same for all who get it.
func shared(c *cached[rendered], v *visit, draw drawer) (page, error) {
	r, err := c.get(pageLife, func() (rendered, error) {
		p, err := draw(v)
		if err != nil {
			return rendered{}, err
		}
		var markup bytes.Buffer
		err = p.body.Render(&markup)
		p.body = g.Raw(markup.String())
		return rendered(p), err
	})
	return page(r), err
}
