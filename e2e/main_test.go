// Package e2e tests the aqmd binary on real devices and real TCP, in network namespaces.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

const ms = time.Millisecond

// aqmd is the binary under test, in a folder that every user can read.
var aqmd string

func TestMain(m *testing.M) {
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	folder, err := os.MkdirTemp("", "aqmd-e2e-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	aqmd = filepath.Join(folder, "aqmd")
	build := exec.Command("go", "build", "-o", aqmd, "../cmd/aqmd")
	if ready := os.Getenv("AQMD_BINARY"); ready != "" {
		build = exec.Command("cp", ready, aqmd) // for a machine without Go
	}
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build aqmd: %w\n%s", err, output)
	}
	if err := os.Chmod(folder, 0o755); err != nil {
		return err
	}
	// Only exact figures need the CPUs kept awake.
	flag.Parse()
	if *exact {
		stop, err := lab.KeepAwake()
		defer stop()
		if err != nil {
			return err
		}
	}
	m.Run()
	return nil
}

// need skips a test that this machine cannot run, which in CI is a failure.
func need(t *testing.T, programs ...string) {
	t.Helper()
	skip := t.Skipf
	if os.Getenv("CI") == "true" {
		skip = t.Fatalf
	}
	if os.Geteuid() != 0 {
		skip("network namespaces need root: run \"sudo make test\"")
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			skip("%s is not installed: \"make test\" installs it", program)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// home is a lab network that fails its test on any error, and closes with it.
type home struct {
	*lab.Network
	t *testing.T
	// lossy is set where the test makes packets vanish. Elsewhere no daemon may say that they do.
	lossy bool
}

func newHome(t *testing.T) home {
	t.Helper()
	return newHomeOn(t, lab.Ethernet)
}

func newHomeOn(t *testing.T, line lab.Line) home {
	t.Helper()
	need(t, "ip", "tc")
	network, err := lab.NewNetwork(line)
	check(t, err)
	t.Cleanup(network.Close)
	return home{Network: network, t: t}
}

// sh runs a command line, split at spaces, on a host.
func (h home) sh(host *lab.Host, line string) string {
	h.t.Helper()
	words := strings.Fields(line)
	output, err := host.Run(words[0], words[1:]...)
	check(h.t, err)
	return output
}

func (h home) masquerade() {
	h.t.Helper()
	need(h.t, "nft")
	check(h.t, h.Masquerade())
}

func (h home) keep(d *lab.Daemon, err error) *lab.Daemon {
	h.t.Helper()
	check(h.t, err)
	h.t.Cleanup(func() {
		_ = d.Stop() // tests that care how it ends stop it themselves
		if !h.lossy && strings.Contains(d.Log(), "losing_packets") {
			h.t.Error("losing_packets was raised")
		}
		if h.t.Failed() {
			h.t.Log(d.Log())
		}
	})
	return d
}

// shape starts aqmd on the router's WAN.
func (h home) shape(flags ...string) *lab.Daemon {
	h.t.Helper()
	return h.keep(h.Router.StartDaemon(aqmd, append([]string{"--wan", lab.WAN}, flags...)...))
}

// bloatUpload gives the modem's upload a rate and a plain queue.
func (h home) bloatUpload(rate units.Rate, buffer time.Duration) {
	h.t.Helper()
	check(h.t, h.SetModem(packet.Upload, rate, rate.BytesIn(buffer)))
}

func (h home) load(flows ...lab.Flows) *lab.Load {
	h.t.Helper()
	load, err := h.StartLoad(flows...)
	check(h.t, err)
	h.t.Cleanup(load.Stop)
	return load
}

func (h home) ping(every time.Duration) *lab.Pinger {
	h.t.Helper()
	pinger, err := h.Client.StartPing(lab.Server4, every)
	check(h.t, err)
	return pinger
}

// observe pings for a while, and returns the pings and the goodput of each load meanwhile.
func (h home) observe(d time.Duration, loads ...*lab.Load) (lab.Pings, []units.Rate) {
	h.t.Helper()
	var meters []func() units.Rate
	for _, load := range loads {
		meters = append(meters, load.Meter())
	}
	pinger := h.ping(10 * ms)
	time.Sleep(d)
	goodput := make([]units.Rate, len(loads))
	for i, meter := range meters {
		goodput[i] = meter()
	}
	return pinger.Stop(time.Second), goodput
}

// background starts a program that ends with the test, if not before.
func (h home) background(host *lab.Host, name string, args ...string) {
	h.t.Helper()
	cmd := exec.Command(name, args...)
	check(h.t, host.Start(cmd))
	h.t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }) // being killed is its normal end
}

// eventually waits for a condition, and returns how long that took.
func eventually(t *testing.T, patience time.Duration, what string, holds func() bool) time.Duration {
	t.Helper()
	start := time.Now()
	for !holds() {
		if time.Since(start) > allow(patience) {
			t.Fatalf("waited %v for this in vain: %s", allow(patience), what)
		}
		time.Sleep(20 * ms)
	}
	return time.Since(start)
}

var unsettledLink = regexp.MustCompile(`NO-CARRIER.*LOWER_UP`)

// hostState lists what aqmd might leave behind on a host.
func (h home) hostState(host *lab.Host) string {
	h.t.Helper()
	var links string
	// The kernel takes up to a second to act on a new link's carrier.
	eventually(h.t, 2*time.Second, "the links settle", func() bool {
		links = h.sh(host, "ip -br link")
		return !unsettledLink.MatchString(links)
	})
	return links + h.sh(host, "tc qdisc") +
		h.sh(host, "tc filter show dev wan ingress") + h.sh(host, "tc filter show dev wan egress")
}
