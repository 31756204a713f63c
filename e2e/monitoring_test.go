package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

func TestPrometheusFiles(t *testing.T) {
	t.Parallel()
	need(t, "promtool")
	for _, args := range [][]string{{"check", "config", "prometheus.yml"}, {"test", "rules", "alerts_test.yml"}} {
		cmd := exec.Command("promtool", args...)
		cmd.Dir = "../configs/prometheus"
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	}
}

// dashboardPanel is a panel, a row, or the whole dashboard.
type dashboardPanel struct {
	Title, Type string
	Targets     []struct{ Expr string }
	Panels      []dashboardPanel
}

// dashboardPanels returns those in folded rows too, with Grafana's variables filled in.
func dashboardPanels(t *testing.T) (all []dashboardPanel) {
	t.Helper()
	var board dashboardPanel
	text, err := os.ReadFile("../configs/grafana/dashboards/aqmd.json")
	filled := strings.NewReplacer("$instance", ".+", "$__rate_interval", "10s").Replace(string(text))
	check(t, errors.Join(err, json.Unmarshal([]byte(filled), &board)))
	for _, panel := range board.Panels {
		all = append(append(all, panel), panel.Panels...)
	}
	return all
}

// hasData asks the Prometheus on a host whether a query gives a number.
func hasData(host *lab.Host, query string) bool {
	client := http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true, DialContext: host.DialContext}}
	response, err := client.Get("http://127.0.0.1:9090/api/v1/query?query=" + url.QueryEscape("("+query+") >= 0"))
	if err != nil {
		return false
	}
	body, err := io.ReadAll(response.Body)
	return errors.Join(err, response.Body.Close()) == nil && strings.Contains(string(body), `"value"`)
}

func TestEveryDashboardQueryHasDataInARealPrometheus(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "prometheus", "promtool")
	// A small fleet along the path, which between them have the settings that every panel is for.
	everywhere := []string{"--listen", ":9877", "--upload", "10mbit", "--download", "10mbit"}
	classes := h.settingsFile("[[class]]\nname = 'a'\nports = ['1024-65535']\nupload = { max = '9mbit', qdisc = 'codel' }")
	others := h.settingsFile("upload.qdisc = 'ared'\ndownload.qdisc = 'pie'")
	h.bloatUpload(5*units.Mbit, time.Second)
	fleet := []*lab.Daemon{
		h.shape(append(everywhere, "--upload", "auto")...),
		h.keep(h.Client.StartDaemon(aqmd, append(everywhere, "--wan", lab.Port, "--config", classes)...)),
		h.keep(h.Server.StartDaemon(aqmd, append(everywhere, "--wan", lab.Port, "--config", others)...)),
	}
	h.load(lab.Flows{Count: 2})
	h.load(lab.Flows{Count: 2, Direction: packet.Download})
	h.background(h.Router, "prometheus", "--storage.tsdb.path", t.TempDir(), "--web.listen-address", "127.0.0.1:9090", "--config.file", h.settingsFile(
		`scrape_configs: [{job_name: aqmd, scrape_interval: 1s, static_configs: [{targets: ["127.0.0.1:9877", "192.168.1.2:9877", "203.0.113.2:9877"]}]}]`))

	panels := dashboardPanels(t)
	if len(panels) < 50 {
		t.Fatalf("only %d panels were found", len(panels))
	}
	for _, panel := range panels {
		for _, target := range panel.Targets {
			eventually(t, 40*time.Second, panel.Title+" has data for "+target.Expr, func() bool { return hasData(h.Router, target.Expr) })
		}
	}
	for _, d := range fleet {
		page, err := d.Get("/metrics")
		check(t, err)
		lint := exec.Command("promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(page)
		if output, err := lint.CombinedOutput(); err != nil || strings.Contains(page, "192.168.") {
			t.Errorf("an address is a label, or promtool says %v: %s", err, output)
		}
	}

	for _, d := range fleet {
		check(t, d.Stop())
	}
	eventually(t, 10*time.Second, "Prometheus misses them", func() bool { return !hasData(h.Router, "aqmd_info") })
	for _, panel := range panels {
		if panel.Type == "stat" && hasData(h.Router, panel.Targets[0].Expr) != (panel.Title == "aqmd") {
			t.Errorf("only the tile that says so should have a value while aqmd is dead, and %q differs", panel.Title)
		}
	}
}

// browse returns a browser, and an address on this machine's loopback that leads to the daemon.
func browse(t *testing.T, d *lab.Daemon) (browser context.Context, address string) {
	t.Helper()
	need(t, "chromium")
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: "127.0.0.1:9877"}) },
		Transport:    &http.Transport{DialContext: d.Host.DialContext},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(proxy.Close)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	// These tests run only as root, for whom Chromium's sandbox does not start.
	ctx, cancel = chromedp.NewExecAllocator(ctx, slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	})...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx, proxy.URL
}

func TestTheLivePageUpdatesInABrowser(t *testing.T) {
	h := newHome(t)
	const name = `<img src=x onerror="document.title='run'">`
	d := h.shape(append(bothWays, "--config", h.settingsFile("[[class]]\nname = '''"+name+"'''\ndscp = [46]"))...)
	browser, address := browse(t, d)
	check(t, chromedp.Do(browser, chromedp.Navigate(address)))
	await := func(condition string) {
		t.Helper()
		eventually(t, 20*time.Second, condition, func() bool {
			holds, err := chromedp.Run(browser, chromedp.Evaluate[bool](condition))
			check(t, err)
			return holds
		})
	}
	await(`document.querySelector("h1").textContent == "Shaping wan, no problems found"`)
	h.load(lab.Flows{Count: 2})
	await(`/Throughput\s+(1\d|20)(\.\d)? Mbit/.test(document.body.innerText) && document.querySelectorAll("svg").length == 6`)
	await(`document.body.innerText.includes("<img src=x") && document.images.length == 0 && document.title == "aqmd: wan"`)
	await(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)

	if body, err := d.Get("/healthz"); err != nil || body != "ok\n" {
		t.Errorf("/healthz gives %q, %v", body, err)
	}
	response, err := http.Post(address, "text/plain", nil)
	check(t, errors.Join(err, response.Body.Close()))
	if response.StatusCode != http.StatusMethodNotAllowed {
		t.Errorf("POST gives %s", response.Status)
	}
	h.sh(h.Router, "ip link set wan down")
	await(`document.querySelector("h1").textContent == "Not shaping wan"`)
	if _, err := d.Get("/healthz"); err == nil || !strings.Contains(err.Error(), "wan is down") {
		t.Errorf("/healthz gives %v", err)
	}
	check(t, d.Stop())
	await(`!document.getElementById("offline").hidden`)
}
