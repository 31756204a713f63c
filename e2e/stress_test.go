package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/internal/rawsocket"
	"aqmd/packet"
	"aqmd/units"
)

// mostMemory is half of what a small router has.
const mostMemory = 64 * units.MiB

var peakLine = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// peakMemory returns the most that a process has had resident, or 0 once it has ended.
func peakMemory(p *os.Process) units.Bytes {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid))
	found := peakLine.FindSubmatch(status)
	if found == nil {
		return 0
	}
	kib, _ := strconv.Atoi(string(found[1]))
	return units.Bytes(kib) * units.KiB
}

// floodWithLargeFrames sends each frame as a flow of its own, in three sizes one after the other.
func (h home) floodWithLargeFrames(from *lab.Host, to netip.Addr, span time.Duration) {
	h.t.Helper()
	const framesPerSecond, segment, firstPort = 1000, 1400, 10_000
	var sender *net.UDPConn
	check(h.t, from.Do(func() (err error) {
		sender, err = net.ListenUDP("udp", nil)
		return err
	}))
	defer func() { check(h.t, sender.Close()) }()
	socket, err := sender.SyscallConn()
	check(h.t, err)
	check(h.t, rawsocket.Do(socket, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, segment) }))

	sizes := []int{45 * segment, 21 * segment, 11 * segment}
	payload := make([]byte, sizes[0])
	start, count := time.Now(), int(span.Seconds()*framesPerSecond)
	for i := range count {
		time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second / framesPerSecond)))
		_, err := sender.WriteToUDPAddrPort(payload[:sizes[i*len(sizes)/count]], netip.AddrPortFrom(to, uint16(firstPort+i)))
		check(h.t, err)
	}
}

// The last segment of such a frame keeps its whole buffer in use.
func TestAFloodOfLargeFramesCostsOnlyItsOwnHost(t *testing.T) {
	for _, way := range packet.Directions {
		t.Run(way.String(), func(t *testing.T) {
			h := newHome(t)
			h.masquerade()
			flooded := h.addClient()
			from, to := flooded.Host, lab.Server4
			if way == packet.Download {
				from, to = h.Server, flooded.Addr6
			}
			// While Linux looks for a neighbour, a flood pushes the first ping out of the few packets that it holds.
			h.sh(from, "ping -c 1 -w 5 "+to.String())
			h.sh(h.Client.Host, "ping -c 1 -w 5 "+lab.Server4.String())
			d := h.shape("--upload", "10mbit", "--download", "10mbit")
			pinger := h.ping(20 * ms)
			h.floodWithLargeFrames(from, to, 6*time.Second)
			pings := pinger.Stop(time.Second)

			s := scrapeOf(t, d)
			s.checkLinkIdentities(t)
			peak, refused := peakMemory(d.Process()), s.sum("aqmd_dropped_packets_total", way.String(), "no_buffer")
			measured(t, fmt.Sprintf("%v at most, %v packets refused for memory, %d of %d pings lost", peak, refused, pings.Lost(), len(pings))).
				sound(peak > 0 && peak < mostMemory && refused > 0 && pings.Lost() == 0)
		})
	}
}

func TestLargeFlowTablesCostNothingUntilTheyAreUsed(t *testing.T) {
	for _, words := range []string{"fq_codel flows 65536 limit 1000", "cake diffserv8"} {
		t.Run(words, func(t *testing.T) {
			h := newHome(t)
			const rates = "upload.rate = '100mbit'\ndownload.rate = '100mbit'\nshortcut = false\n"
			file := h.settingsFile(rates)
			d := h.shape("--config", file)
			large := rates + "qdisc = '" + words + "'\n"
			for port := range 64 {
				large += fmt.Sprintf("[[class]]\nname = 'c%d'\nports = ['%[1]d']\n", port+1)
			}
			h.rewrite(file, large)
			pinger := h.ping(2 * ms)
			h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
			time.Sleep(200 * ms)
			longest, peak := pinger.Stop(time.Second).Percentile(1), peakMemory(d.Process())
			measured(t, fmt.Sprintf("%v at most, and the longest ping took %v", peak, longest)).
				sound(peak > 0 && peak < mostMemory && longest < 250*ms).
				mark(longest < 20*ms)
		})
	}
}

func TestAnHourOfMahimahiFitsInLittleMemory(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "line")
	file, err := os.Create(path)
	check(t, err)
	lines := bufio.NewWriter(file)
	for at := 1; at < int(time.Hour/ms); at++ {
		_, _ = lines.WriteString(strings.Repeat(strconv.Itoa(at)+"\n", 1+at%3)) // Flush has the error
	}
	check(t, errors.Join(lines.Flush(), file.Close()))

	cmd := exec.Command(aqmd, "check", "--wan", "eth0", "--upload", "file:"+path)
	check(t, cmd.Start())
	var peak units.Bytes
	for latest := peakMemory(cmd.Process); latest > 0; latest = peakMemory(cmd.Process) {
		peak = latest
		time.Sleep(10 * ms)
	}
	check(t, cmd.Wait())
	measured(t, peak.String()).sound(peak > 10*units.MiB && peak < 100*units.MiB)
}
