package web

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/login"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
)

// fakeSource is a daemon on an interface with an awkward name.
type fakeSource struct {
	failure error
	reports int
	// asked is the requests that have reached it.
	asked []control.Request
}

const awkward = "<b>wan"

func (f *fakeSource) Charts() []chart.Chart { return nil }
func (f *fakeSource) Health() error         { return f.failure }

func (f *fakeSource) Snapshot() (metrics.Snapshot, error) {
	return metrics.Snapshot{Version: "1", WAN: awkward}, f.failure
}

func (f *fakeSource) Status() (*status.Report, error) {
	f.reports++
	return &status.Report{WAN: awkward, Directions: []status.Direction{{Direction: "upload", Shaping: true}}}, f.failure
}

func (f *fakeSource) Now() time.Time        { return time.Now() }
func (f *fakeSource) ListenNames() []string { return []string{"router.example.org"} }

// hostile is a name that a device has chosen for itself.
const hostile = `<img src=x>"tv`

// Answer names a device wherever the daemon would.
func (f *fakeSource) Answer(request control.Request) (control.Response, error) {
	f.asked = append(f.asked, request)
	name := hostile
	if request.Discreet {
		name = "a device"
	}
	report, _ := f.Status()
	report.Changes = status.Changes{{Device: hostile}}
	return control.Response{
		Status: report, Changes: report.Changes,
		Why:      &answer.Why{Cause: quality.CauseInside, IsTroubled: true, Text: name, Device: name, Evidence: []answer.Evidence{{Text: name}}},
		Events:   answer.Events{{Text: name}},
		Devices:  &answer.Devices{List: []answer.Device{{Name: hostile, Label: hostile}}},
		Timeline: answer.TimelineUntil(history.NewLog(nil), time.Now()),
	}, f.failure
}

func newRoutes(t *testing.T, source Source) http.Handler {
	t.Helper()
	return Routes(source, login.NewGate(t.TempDir()))
}

func ask(routes http.Handler, method, path string) (int, string) {
	reply := httptest.NewRecorder()
	routes.ServeHTTP(reply, httptest.NewRequest(method, path, nil))
	return reply.Code, reply.Body.String()
}

func TestEachRouteAnswers(t *testing.T) {
	routes := newRoutes(t, new(fakeSource))
	for path, want := range map[string]string{
		"/":        "A device has a poor connection",
		"/details": "Shaping &lt;b&gt;wan, no problems found",
		"/page.js": "fetch",
		"/metrics": `aqmd_info{version="1",wan="<b>wan"} 1`,
		"/healthz": "ok\n",
	} {
		if code, body := ask(routes, http.MethodGet, path); code != http.StatusOK || !strings.Contains(body, want) {
			t.Errorf("%s gives %d: %.300s", path, code, body)
		}
		if code, _ := ask(routes, http.MethodPost, path); code != http.StatusMethodNotAllowed {
			t.Errorf("POST %s gives %d", path, code)
		}
	}
}

func TestAFailingDaemonIsAnError(t *testing.T) {
	routes := newRoutes(t, &fakeSource{failure: errors.New("the loop hangs")})
	for _, path := range []string{"/", "/details", "/metrics", "/healthz"} {
		if code, body := ask(routes, http.MethodGet, path); code < http.StatusInternalServerError || !strings.Contains(body, "the loop hangs") {
			t.Errorf("%s gives %d: %s", path, code, body)
		}
	}
}

func TestViewersShareOneDrawingOfThePage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := new(fakeSource)
		routes := newRoutes(t, source)
		for range 20 {
			ask(routes, http.MethodGet, "/details")
			time.Sleep(pageLife / 10)
		}
		if source.reports != 2 {
			t.Errorf("the page was drawn %d times", source.reports)
		}
	})
}

func TestServeEndsWithItsContext(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	listener, err := Listen("127.0.0.1:0", log)
	if err != nil {
		t.Fatal(err)
	}
	address := listener.Addr().String()
	if _, err := Listen(address, log); err == nil || !strings.Contains(err.Error(), "choose another address") {
		t.Errorf("a busy port gives %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan error)
	go func() { ended <- Serve(ctx, listener, newRoutes(t, new(fakeSource)), log) }()

	// The connection stays open after its answer, and must not hold up the end.
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	_, writeErr := io.WriteString(conn, "GET /healthz HTTP/1.1\r\nHost: aqmd\r\n\r\n")
	first := make([]byte, len("HTTP/1.1 200"))
	_, readErr := io.ReadFull(conn, first)
	cancel()
	if err := errors.Join(writeErr, readErr, <-ended, conn.Close()); err != nil || string(first) != "HTTP/1.1 200" {
		t.Errorf("it answered %q and ended with %v", first, err)
	}
}
