package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/health"
	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

const (
	accessDown, accessUp = 12 * units.Mbit, 4 * units.Mbit
	windows, quic        = "windows", "quic"
)

// newAccessHome has a bloated line, four servers at different distances, and a client without TCP timestamps.
// The line runs in this process, and any wait for a CPU looks like a queue on it. So its tests do not run in parallel.
func newAccessHome(t *testing.T) (home, *lab.Access) {
	t.Helper()
	line := &lab.Access{Buffer: accessDown.BytesIn(400 * ms), RoundTrip: baseRoundTrip, Spread: 6 * ms}
	line.SetCapacity(packet.Download, accessDown)
	line.SetCapacity(packet.Upload, accessUp)
	h := newHomeOn(t, line.Line)
	check(t, h.AddServers())
	check(t, h.Client.DisableTimestamps())
	return h, line
}

// download starts a flow from each server.
func (h home) download(traffic string) *lab.Load {
	h.t.Helper()
	var flows []lab.Flows
	for _, server := range lab.Servers() {
		flows = append(flows, lab.Flows{Count: 1, Direction: packet.Download, To: server, QUIC: traffic == quic})
	}
	return h.load(flows...)
}

// captured is a packet that has reached a host.
type captured struct {
	at   time.Time
	to   packet.Addr
	size units.Bytes
}

// captureProbes records the packets on a host's port that are probes or their answers, until the function
// that it returns is called. It knows handshakes by their port, which no load has, and the others by the name in them.
func (h home) captureProbes(host *lab.Host, port string, d packet.Direction) (stop func() []captured) {
	const https = 443
	w := h.openWire(host, port)
	check(h.t, unix.SetsockoptTimeval(w.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 100_000}))
	var probes []captured
	var reading sync.WaitGroup
	done := make(chan struct{})
	reading.Go(func() {
		for frame := make([]byte, 2048); !isClosed(done); {
			n, from, err := unix.Recvfrom(w.fd, frame, 0)
			if link, ok := from.(*unix.SockaddrLinklayer); err != nil || !ok || link.Pkttype == unix.PACKET_OUTGOING {
				continue
			}
			var headers packet.Headers
			headers.Parse(packet.Ethernet, frame[:n])
			remotePort := [...]packet.Port{packet.Upload: headers.Key.DstPort, packet.Download: headers.Key.SrcPort}[d]
			const nameWithin = 100 // bytes, so that encrypted data is most unlikely to spell it
			if remotePort == https || strings.Contains(string(frame[:min(n, nameWithin)]), "aqmd") {
				probes = append(probes, captured{at: time.Now(), to: headers.Key.Dst, size: units.Bytes(n)})
			}
		}
	})
	stop = sync.OnceValue(func() []captured {
		close(done)
		reading.Wait()
		return probes
	})
	h.t.Cleanup(func() { stop() })
	return stop
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// expectManners judges the whole span, since a busy machine bunches the times of a capture. The simulations judge each second.
func expectManners(t *testing.T, probes []captured, span time.Duration) {
	t.Helper()
	var bytes units.Bytes
	toHost := map[packet.Addr]float64{}
	for _, p := range probes {
		bytes += p.size
		toHost[p.to]++
	}
	perSecond, share := float64(len(probes))/span.Seconds(), float64(bytes)/float64(accessUp.BytesIn(span))
	measured(t, fmt.Sprintf("%.1f packets a second, %.2f%% of the upload", perSecond, 100*share)).
		sound(perSecond > 1 && perSecond <= 30 && share <= 0.02)
	for host, count := range toHost {
		if servers := lab.Servers(); count > 10*span.Seconds() || !slices.Contains(servers[:], host.IP()) {
			t.Errorf("%v got %v packets in %v", host.IP(), count, span)
		}
	}
}

func TestAutoProbesWhereTrafficShowsNothing(t *testing.T) {
	for name, c := range map[string]struct {
		traffic string
		flags   []string
	}{
		"windows, with no rate":   {windows, nil},
		"quic, upload left alone": {quic, []string{"--download", "auto"}},
	} {
		t.Run(name, func(t *testing.T) {
			h, line := newAccessHome(t)
			daemon := h.shape(c.flags...)
			sent := h.captureProbes(h.Modem, lab.ModemLine, packet.Upload)
			leaked := h.captureProbes(h.Client.Host, lab.Port, packet.Download)
			began := time.Now()
			load := h.download(c.traffic)
			time.Sleep(4 * time.Second)

			const span = 5 * time.Second
			before := line.Carried(packet.Download)
			pings, _ := h.observe(span)
			used := units.RateOf(line.Carried(packet.Download)-before, span).Mbps() / accessDown.Mbps()
			added := pings.Percentile(0.5) - baseRoundTrip
			measured(t, fmt.Sprintf("%.0f%% of the line, and %s added", 100*used, units.Delay(added))).
				sound(used > 0.6 && added < 50*ms).
				mark(used > 0.85 && added < 12*ms)
			if problems := h.problems(daemon); slices.Contains(problems, health.Blind) {
				t.Errorf("the problems are %v", problems)
			}

			load.Stop()
			time.Sleep(1500 * ms)
			expectManners(t, sent(), time.Since(began))
			atRest := h.captureProbes(h.Modem, lab.ModemLine, packet.Upload)
			time.Sleep(time.Second)
			if len(atRest()) > 0 || len(leaked()) > 0 {
				t.Errorf("%d packets were sent at rest, and %d answers reached the client", len(atRest()), len(leaked()))
			}
		})
	}
}

func (h home) problems(d *lab.Daemon) (kinds []health.ProblemKind) {
	h.t.Helper()
	for _, direction := range h.status(d).Directions {
		for _, p := range direction.Problems {
			kinds = append(kinds, p.Kind)
		}
	}
	return kinds
}

func TestWithoutProbesAqmdSaysWhatIsWrong(t *testing.T) {
	for name, c := range map[string]struct {
		traffic string
		flags   []string
		want    health.ProblemKind
	}{
		"probes off":           {quic, []string{"--no-probes"}, health.Blind},
		"too high for windows": {windows, []string{"--download", "20mbit"}, health.BottleneckElsewhere},
		"too high for quic":    {quic, []string{"--download", "20mbit"}, health.BottleneckElsewhere},
	} {
		t.Run(name, func(t *testing.T) {
			h, _ := newAccessHome(t)
			daemon := h.shape(c.flags...)
			sent := h.captureProbes(h.Modem, lab.ModemLine, packet.Upload)
			h.download(c.traffic)
			took := eventually(t, 15*time.Second, string(c.want), func() bool {
				time.Sleep(300 * ms) // asking without a pause would take the CPU from the line
				return slices.Contains(h.problems(daemon), c.want)
			})
			measured(t, fmt.Sprint(c.want, " after ", units.Delay(took))).mark(took < 10*time.Second)
			if len(sent()) > 0 {
				t.Errorf("%d probes were sent", len(sent()))
			}
			if text := h.sh(h.Router, aqmd+" status --socket "+daemon.Socket); strings.Contains(text, ": try ") {
				t.Errorf("status has the line cut for one device's flows:\n%s", text)
			}
		})
	}
}

func TestRunNeedsNoSettings(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.keep(h.Client.StartDaemon(aqmd))
	for _, said := range []string{"it is eth0, which has the default route", "both are auto", "traffic with the LAN is shaped too"} {
		if !strings.Contains(daemon.Log(), said) {
			t.Errorf("the log lacks %q", said)
		}
	}
	output := h.sh(h.Client.Host, aqmd+" set --upload 5mbit --socket "+daemon.Socket)
	if !strings.Contains(output, "download: auto") {
		t.Errorf("after the upload was set, the settings are:\n%s", output)
	}
	if router := h.shape(); strings.Contains(router.Log(), "LAN is shaped too") {
		t.Error("a router is taken for a host with one interface")
	}
}
