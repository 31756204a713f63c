package web

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"aqmd/internal/daemon/login"
	"aqmd/internal/render/report"
)

// homeSuffixes end the names that nobody on the internet can have.
var homeSuffixes = []string{".lan", ".local", ".home", ".home.arpa", ".internal", ".localdomain", ".localhost"}

// isOwnName reports whether a request is for a name that another site cannot have pointed at the router, as in DNS rebinding.
func (s *site) isOwnName(r *http.Request) bool {
	name, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		name = strings.Trim(r.Host, "[]")
	}
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	if _, err := netip.ParseAddr(name); err == nil || !strings.Contains(name, ".") {
		return true
	}
	isAtHome := slices.ContainsFunc(homeSuffixes, func(suffix string) bool { return strings.HasSuffix(name, suffix) })
	return isAtHome || slices.Contains(s.source.ListenNames(), name)
}

const foreignName = "The login works only under the router's address, a name of the home such as router.lan, or a name in the setting listen_names."

// cookieName has the port, since browsers share cookies between the daemons of one router.
func cookieName(r *http.Request) string {
	_, port, _ := net.SplitHostPort(r.Host) // it may have none
	return "aqmd" + port
}

func (s *site) isLoggedIn(r *http.Request) bool {
	cookie, err := r.Cookie(cookieName(r))
	return err == nil && s.gate.AcceptsCookie(cookie.Value) && s.isOwnName(r)
}

func (s *site) hasToken(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && s.gate.AcceptsToken(strings.TrimSpace(token)) && s.isOwnName(r)
}

func (s *site) forAnyone(draw drawer) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.show(w, &visit{Request: r, isMember: s.isLoggedIn(r), hasLogin: s.gate.HasPassword()}, draw)
	})
}

func (s *site) forMembers(draw drawer) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case s.isLoggedIn(r):
			s.show(w, &visit{Request: r, isMember: true, hasLogin: true}, draw)
		case r.Method == http.MethodPost:
			s.refuseLogin(w, r, http.StatusForbidden, "Nothing has changed, since you are not logged in.")
		default:
			redirect(w, "login")
		}
	})
}

// redirect keeps the path relative, for a proxy that serves the pages below a path of its own.
func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}

func (s *site) loginPage(v *visit) (page, error) { return s.loginForm(v, http.StatusOK, ""), nil }

func (s *site) loginForm(v *visit, code int, complaint string) page {
	form := html.Form(html.Class("card ask"), html.Method("post"), html.Action("login"),
		html.Label(html.For("password"), g.Text("Password")),
		html.Input(html.ID("password"), html.Name("password"), html.Type("password"), html.AutoComplete("current-password"), html.Required(), html.AutoFocus()),
		html.Button(g.Text("Log in")),
	)
	switch {
	case !v.hasLogin:
		form = html.P(html.Class("card"), g.Text("The login is off. To see the devices here, and to favour or limit one, run "),
			html.Code(g.Text("aqmd password")), g.Text(" on the router."))
	case !s.isOwnName(v.Request):
		form, complaint = nil, foreignName
	}
	return page{title: "Log in", code: code, isPrivate: true, body: g.Group{html.H1(g.Text("Log in")), complaintAbout(complaint), form}}
}

func complaintAbout(text string) g.Node {
	return g.If(text != "", html.Div(html.Role("alert"), report.Paragraph("card finding", text)))
}

func (s *site) refuseLogin(w http.ResponseWriter, r *http.Request, code int, complaint string) {
	s.show(w, &visit{Request: r, hasLogin: s.gate.HasPassword()}, func(v *visit) (page, error) { return s.loginForm(v, code, complaint), nil })
}

func (s *site) logIn(w http.ResponseWriter, r *http.Request) {
	if !s.isOwnName(r) || !s.gate.HasPassword() {
		s.refuseLogin(w, r, http.StatusForbidden, "")
		return
	}
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // the server has written it
	value, err := s.gate.LogIn(from.Addr(), r.PostFormValue("password"))
	switch {
	case errors.Is(err, login.ErrTooManyTries):
		s.refuseLogin(w, r, http.StatusTooManyRequests, err.Error()+".")
	case err != nil:
		s.refuseLogin(w, r, http.StatusForbidden, err.Error()+".")
	default:
		http.SetCookie(w, &http.Cookie{Name: cookieName(r), Value: value, MaxAge: int(login.SessionLife.Seconds()), HttpOnly: true, SameSite: http.SameSiteStrictMode})
		redirect(w, "./")
	}
}

func (s *site) logOut(w http.ResponseWriter, r *http.Request) {
	if cookie, err := r.Cookie(cookieName(r)); err == nil {
		s.gate.LogOut(cookie.Value)
	}
	http.SetCookie(w, &http.Cookie{Name: cookieName(r), MaxAge: -1})
	redirect(w, "./")
}
