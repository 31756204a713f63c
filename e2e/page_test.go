package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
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

// awaitInPage waits until some JavaScript gives true. An error counts as false, since a page may be loading.
func awaitInPage(t *testing.T, browser context.Context, condition string) { //nolint:revive // t comes first in every helper
	t.Helper()
	eventually(t, 20*time.Second, condition, func() bool {
		holds, err := chromedp.Run(browser, chromedp.Evaluate[bool](condition))
		return err == nil && holds
	})
}

func TestTheDetailsUpdateInABrowser(t *testing.T) {
	h := newHome(t)
	const name = `<img src=x onerror="document.title='run'">`
	d := h.shape(append(bothWays, "--config", h.settingsFile("[[class]]\nname = '''"+name+"'''\ndscp = [46]"))...)
	browser, address := browse(t, d)
	check(t, chromedp.Do(browser, chromedp.Navigate(address+"/details")))
	await := func(condition string) {
		t.Helper()
		awaitInPage(t, browser, condition)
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

func TestAParentLimitsTheBusiestDeviceFromAPhone(t *testing.T) {
	h := newHome(t)
	h.masquerade()
	other := h.addClient()
	const hog = `<img/src=x/onerror=document.title='run'>tv`
	leases := h.settingsFile(fmt.Sprintf("0 * %v %s *\n0 * %v laptop *\n", h.Client.Addr4, hog, other.Addr4))
	d := h.shape(append(bothWays, "--listen", "127.0.0.1:9877,192.168.1.1:9877",
		"--config", h.settingsFile(fmt.Sprintf("state = '%s'\nleases = '%s'", t.TempDir(), leases)))...)
	load := h.load(lab.Flows{Count: 2, Direction: packet.Download})
	h.answers(other.Host, lab.Server4.String())
	rate := func() units.Rate {
		meter := load.Meter()
		time.Sleep(time.Second)
		return meter()
	}
	browser, address := browse(t, d)
	await := func(condition string) {
		t.Helper()
		awaitInPage(t, browser, condition)
	}
	press := func(selector string) {
		t.Helper()
		await(fmt.Sprintf("(document.querySelector(%q).click(), true)", selector))
	}

	setPassword := exec.Command(aqmd, "password", "--socket", d.Socket)
	setPassword.Stdin = strings.NewReader("correct horse\r\n")
	check(t, setPassword.Run())
	check(t, chromedp.Do(browser, chromedp.EmulateViewport(360, 740), chromedp.Navigate(address)))
	await(`document.querySelector("h1").textContent == "All is well"`)
	press(`#devices a`)
	await(`(document.getElementById("password").value = "correct horse", true)`)
	press(`main button`)
	const fitsAndIsText = ` && document.documentElement.scrollWidth <= 360 && document.images.length == 0`
	await(`/^<img.*tv\s+1\d(\.\d)? Mbit\/s down/.test(document.querySelector("#devices a").innerText)` + fitsAndIsText)
	press(`#devices a`)
	press(`#limit`)
	await(`document.getElementById("change").innerText.includes("limited to 1 Mbit/s")` + fitsAndIsText)
	eventually(t, 10*time.Second, "its rate falls", func() bool { return rate() < 1100*units.Kbit })
	await(`/^(\d+ k|1(\.0\d)? M)bit/.test(document.getElementById("download").innerText)`)
	h.expectNoNamesWithoutTheLogin(other.Host, "laptop", "onerror", "192.168.1.")
	press(`#undo`)
	await(`document.getElementById("change").innerText == ""`)
	eventually(t, 15*time.Second, "its rate returns", func() bool { return rate() > 10*units.Mbit })
}

// expectNoNamesWithoutTheLogin tries every route from a device, while another is limited.
func (h home) expectNoNamesWithoutTheLogin(from *lab.Host, secrets ...string) {
	h.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: from.DialContext}}
	undo := url.Values{"device": {h.Client.Addr4.String()}, "action": {"undo"}}
	for _, path := range strings.Fields("/ /details /why?at=now&device=laptop /login /metrics /healthz /devices /device?device=laptop " +
		"/api/status /api/devices /api/events /api/why /api/flows /api/device") {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			request, err := http.NewRequest(method, "http://192.168.1.1:9877"+path, strings.NewReader(undo.Encode()))
			check(h.t, err)
			request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			response, err := client.Do(request)
			check(h.t, err)
			body, err := io.ReadAll(response.Body)
			check(h.t, errors.Join(err, response.Body.Close()))
			for _, secret := range secrets {
				if strings.Contains(string(body), secret) {
					h.t.Errorf("%s %s gives %q", method, path, secret)
				}
			}
		}
	}
}
