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

	"aqmd/internal/daemon/status"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
)

// fakeSource is a daemon on an interface with an awkward name.
type fakeSource struct {
	failure error
	reports int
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

func ask(routes http.Handler, method, path string) (int, string) {
	answer := httptest.NewRecorder()
	routes.ServeHTTP(answer, httptest.NewRequest(method, path, nil))
	return answer.Code, answer.Body.String()
}

func TestEachRouteAnswers(t *testing.T) {
	routes := newRoutes(new(fakeSource))
	for path, want := range map[string]string{
		"/":        "Shaping &lt;b&gt;wan, no problems found",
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
	routes := newRoutes(&fakeSource{failure: errors.New("the loop hangs")})
	for _, path := range []string{"/", "/metrics", "/healthz"} {
		if code, body := ask(routes, http.MethodGet, path); code < http.StatusInternalServerError || !strings.Contains(body, "the loop hangs") {
			t.Errorf("%s gives %d: %s", path, code, body)
		}
	}
}

func TestViewersShareOneDrawingOfThePage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := new(fakeSource)
		routes := newRoutes(source)
		for range 20 {
			ask(routes, http.MethodGet, "/")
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
	go func() { ended <- Serve(ctx, listener, new(fakeSource), log) }()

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
