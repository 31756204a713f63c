package web

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/login"
)

const password = "correct horse"

var (
	privatePages = []string{"/devices", "/device?device=tv", "/api/status", "/api/devices", "/api/events", "/api/why", "/api/device"}
	publicPages  = []string{"/", "/why?at=now&device=tv", "/details", "/login", "/metrics", "/healthz"}
	limitForm    = url.Values{"device": {"tv"}, "action": {"limit"}, "rate": {"1mbit"}}
)

// client is a browser or a program in the home.
type client struct {
	t      *testing.T
	source *fakeSource
	gate   *login.Gate
	routes http.Handler
	host   string
	from   string
	header http.Header
}

func newClient(t *testing.T) *client {
	t.Helper()
	c := &client{t: t, source: new(fakeSource), gate: login.NewGate(t.TempDir()), host: "192.168.1.1:9877", from: "192.168.1.9:1", header: http.Header{}}
	c.routes = Routes(c.source, c.gate)
	return c
}

func (c *client) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// send posts a form, or without one gets the page. It keeps a cookie.
func (c *client) send(path string, form url.Values) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, path, strings.NewReader(form.Encode()))
	r.Host, r.RemoteAddr, r.Header = c.host, c.from, c.header.Clone()
	if form != nil {
		r.Method = http.MethodPost
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	reply := httptest.NewRecorder()
	c.routes.ServeHTTP(reply, r)
	if cookie, _, _ := strings.Cut(reply.Header().Get("Set-Cookie"), ";"); strings.HasPrefix(cookie, "aqmd") && !strings.HasSuffix(cookie, "=") {
		c.header.Set("Cookie", cookie)
	}
	return reply
}

func (c *client) logIn(password string) int {
	return c.send("/login", url.Values{"password": {password}}).Code
}

func newMember(t *testing.T) *client {
	t.Helper()
	c := newClient(t)
	c.must(c.gate.SetPassword(password))
	if code := c.logIn(password); code != http.StatusSeeOther {
		t.Fatal("the login gives", code)
	}
	return c
}

func (c *client) canChange() bool {
	c.source.asked = nil
	c.send("/device", limitForm)
	c.send("/api/device", limitForm)
	return slices.ContainsFunc(c.source.asked, func(r control.Request) bool { return r.Action != "" })
}

func (c *client) expectShutOut(who string) {
	c.t.Helper()
	c.source.asked = nil
	for _, path := range slices.Concat(privatePages, publicPages) {
		if body := c.send(path, nil).Body.String(); strings.Contains(body, "src=x") {
			c.t.Errorf("%s sees a name at %s", who, path)
		}
	}
	if slices.ContainsFunc(c.source.asked, func(r control.Request) bool { return !r.Discreet || r.Device != "" }) || c.canChange() {
		c.t.Errorf("%s has asked %+v", who, c.source.asked)
	}
}

func TestOnlyAMemberSeesOrChangesADevice(t *testing.T) {
	stranger := newClient(t)
	stranger.logIn("")
	stranger.header.Set("Authorization", "Bearer ")
	stranger.expectShutOut("anyone, while no password is set,")

	member := newMember(t)
	for _, path := range append(privatePages, "/", "/why") {
		reply := member.send(path, nil)
		if body := reply.Body.String(); reply.Code != http.StatusOK || !strings.Contains(body, "src=x") || strings.Contains(body, "<img") {
			t.Errorf("%s gives %d, with the name missing or as markup", path, reply.Code)
		}
	}
	if member.send("/device?device=tv&action=favour", nil); slices.ContainsFunc(member.source.asked, func(r control.Request) bool { return r.Action != "" }) {
		t.Error("a link has changed something")
	}
	if !member.canChange() {
		t.Error("a member cannot change a device")
	}

	guest := *member
	guest.header = http.Header{"Cookie": {"aqmd9877=guess"}}
	guest.logIn("wrong password")
	guest.expectShutOut("a guest, just after a member,")
	member.send("/logout", url.Values{})
	member.expectShutOut("one who has kept the cookie after logging out")
}

func TestALoginEnds(t *testing.T) {
	for how, end := range map[string]func(*client){
		"a new password": func(c *client) { c.must(c.gate.SetPassword(password)) },
		"no password":    func(c *client) { c.must(c.gate.SetPassword("")) },
		"a month":        func(*client) { time.Sleep(login.SessionLife) },
	} {
		synctest.Test(t, func(t *testing.T) {
			c := newMember(t)
			end(c)
			c.expectShutOut("a member, after " + how + ",")
		})
	}
}

func TestATokenOpensTheAPIUntilItIsReplaced(t *testing.T) {
	c := newClient(t)
	token, err := c.gate.NewToken()
	c.must(err)
	c.header.Set("Authorization", "Bearer "+token)
	if reply := c.send("/api/devices?since=today", nil); !strings.HasPrefix(reply.Body.String(), "[") || !c.canChange() {
		t.Errorf("it gives %d: %s", reply.Code, reply.Body)
	}
	_, err = c.gate.NewToken()
	c.must(err)
	c.expectShutOut("an old token")
}

func TestAnotherSiteChangesNothing(t *testing.T) {
	for header, value := range map[string]string{"Origin": "http://192.168.1.1", "Sec-Fetch-Site": "cross-site"} {
		c := newMember(t)
		c.header.Set(header, value)
		if c.canChange() || c.logIn(password) != http.StatusForbidden {
			t.Errorf("a request with %s: %s is taken", header, value)
		}
	}
}

func TestTheLoginWorksOnlyUnderTheRoutersOwnNames(t *testing.T) {
	c := newMember(t)
	for _, host := range []string{"[fd00::1]:9877", "openwrt:9877", "OpenWrt.lan.:9877", "router.example.org:9877"} {
		if c.host = host; !c.canChange() {
			t.Error(host, "is refused")
		}
	}
	for _, host := range []string{"rebound.example:9877", "192.168.1.1.example:9877", "router.lan.example:9877"} {
		c.host = host
		c.expectShutOut(host)
		if login, metrics := c.logIn(password), c.send("/metrics", nil).Code; login != http.StatusForbidden || metrics != http.StatusOK {
			t.Errorf("under %s the login gives %d, and the metrics %d", host, login, metrics)
		}
	}
}

func TestGuessesAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newMember(t)
		guess := func(count int, from func(n int) string) (judged int) {
			for n := range count {
				if c.from = from(n); c.logIn("a guess") != http.StatusTooManyRequests {
					judged++
				}
			}
			return judged
		}
		byOne := guess(100, func(int) string { return "192.168.1.66:1" })
		isLocked := c.logIn(password) == http.StatusTooManyRequests
		c.from = "192.168.1.9:1"
		if byOne != 5 || !isLocked || c.logIn(password) != http.StatusSeeOther {
			t.Errorf("%d guesses of one address were judged, or the wrong address is locked out", byOne)
		}
		if byMany := guess(100, func(n int) string { return fmt.Sprintf("[fd00::%x]:1", n) }); byMany > 30 {
			t.Errorf("%d guesses of many addresses were judged", byMany)
		}
		time.Sleep(time.Minute)
		if code := c.logIn(password); code != http.StatusSeeOther {
			t.Error("a minute later the login gives", code)
		}
	})
}
