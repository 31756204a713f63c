package e2e

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"aqmd/internal/lab"
)

// servePages returns the address of a server on a host's own loopback.
func (h home) servePages(host *lab.Host, pages http.Handler) (address string) {
	h.t.Helper()
	var listener net.Listener
	check(h.t, host.Do(func() (err error) {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	server := &http.Server{Handler: pages, ReadTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }() // it ends with Close
	h.t.Cleanup(func() { check(h.t, server.Close()) })
	return "http://" + listener.Addr().String()
}

// startChromium shows a page on a host until the test ends.
func (h home) startChromium(host *lab.Host, page string, flags ...string) {
	h.t.Helper()
	need(h.t, "chromium")
	profile, err := os.MkdirTemp("", "aqmd-chromium-")
	check(h.t, err)
	// These tests run only as root, for whom Chromium's sandbox does not start.
	usual := []string{
		"--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server", "--user-data-dir=" + profile,
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--remote-debugging-port=0",
	}
	browser := exec.Command("chromium", slices.Concat(usual, flags, []string{page})...)
	check(h.t, host.Start(browser))
	h.t.Cleanup(func() {
		_, _ = syscall.Kill(-browser.Process.Pid, syscall.SIGKILL), browser.Wait() // being killed is its normal end
		// Its helpers may write for a moment longer.
		eventually(h.t, 5*time.Second, "the profile is removed", func() bool { return os.RemoveAll(profile) == nil })
	})
}
