package e2e

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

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
