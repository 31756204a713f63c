package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// A test whose name has SetUp in it also runs under other kernels, in "make test-kernels".

// agree checks that a probe gives the wanted result without aqmd, with every packet on the
// detour, and with aqmd as it usually runs. It returns that last daemon, which shapes wan.
func (h home) agree(wan, want string, probe func() string, flags ...string) *lab.Daemon {
	h.t.Helper()
	expect := func(how string) {
		h.t.Helper()
		if got := probe(); got != want {
			h.t.Fatalf("%s on %s: %s; want %s", how, wan, got, want)
		}
	}
	expect("without aqmd")
	flags = slices.Concat(bothWays, []string{"--wan", wan}, flags)
	detouring := h.shape(append(flags, "--no-shortcut")...)
	expect("without the shortcut")
	check(h.t, detouring.Stop())
	d := h.shape(flags...)
	expect("with aqmd")
	return d
}

// shAll runs command lines on a host.
func (h home) shAll(host *lab.Host, lines ...string) {
	h.t.Helper()
	for _, line := range lines {
		h.sh(host, line)
	}
}

func (h home) nft(rules string) {
	h.t.Helper()
	need(h.t, "nft")
	_, err := h.Router.Run("nft", rules)
	check(h.t, err)
}

// answers returns how many of five pings are answered. The arguments end with the address.
func (h home) answers(from *lab.Host, arguments string) string {
	h.t.Helper()
	need(h.t, "ping")
	output, _ := from.Run("ping", strings.Fields("-qnc 5 -i 0.05 -w 5 "+arguments)...) // the count says how it went
	for part := range strings.SplitSeq(output, ", ") {
		if strings.HasSuffix(part, " received") {
			return part
		}
	}
	return output
}

const allAnswered = "5 received"

// expectOrdinaryTraffic checks that pings and files cross as they do without aqmd, and that aqmd holds them to its rate.
func (h home) expectOrdinaryTraffic(wan string, flags ...string) *lab.Daemon {
	h.t.Helper()
	// A router finds no IPv6 neighbour until it has a link-local address, which a busy kernel adds late.
	const tries = 5
	for range tries {
		if _, err := h.Client.Run("ping", "-qnc1", "-W2", lab.Server6.String()); err == nil {
			break
		}
	}
	d := h.agree(wan, allAnswered, func() string {
		h.transferBothWays(lab.Server4, 200_000)
		h.transferBothWays(lab.Server6, 200_000)
		return h.answers(h.Client.Host, lab.Server4.String())
	}, slices.Concat(slowLine, flags)...)
	h.expectSlowLine(lab.Server4)
	return d
}

var slowLine = []string{"--upload", "2mbit", "--download", "2mbit"}

// goodput fills one direction with TCP, and returns what arrives.
func (h home) goodput(server netip.Addr, d packet.Direction) units.Rate {
	h.t.Helper()
	load := h.load(lab.Flows{Count: 2, Direction: d, To: server})
	defer load.Stop()
	time.Sleep(time.Second)
	meter := load.Meter()
	time.Sleep(2 * time.Second)
	return meter()
}

// expectSlowLine checks that each direction is held to 2 Mbit/s, and charged only once.
func (h home) expectSlowLine(server netip.Addr) {
	h.t.Helper()
	for _, d := range packet.Directions {
		got := h.goodput(server, d)
		measured(h.t, fmt.Sprint(d, " ", got)).sound(got > 1200*units.Kbit && got < 2400*units.Kbit)
	}
}

// expectRefusal checks that aqmd names a cure and changes nothing, and that doctor agrees.
func (h home) expectRefusal(wan, cure string) {
	h.t.Helper()
	for _, command := range []string{"run --upload 5mbit --download 5mbit", "doctor"} {
		output, err := h.Router.Run(aqmd, strings.Fields(command+" --wan "+wan)...)
		if err == nil || !strings.Contains(output, cure) {
			h.t.Errorf("%s printed %q, want a failure with %q", command, output, cure)
		}
	}
	if state := h.hostState(h.Router); strings.Contains(state, "aqmd") || strings.Contains(state, "clsact") {
		h.t.Errorf("the refusal left:\n%s", state)
	}
}

// stacked is a line of ports named "trunk", with the given commands run at both ends. In them, NAME is the WAN's name at that end.
func stacked(commands ...string) lab.Line {
	return func(router, modem *lab.Host) (func(), error) {
		err := errors.Join(lab.Connect(router, "trunk", modem, "trunk"), router.Up("trunk"), modem.Up("trunk"))
		for host, name := range map[*lab.Host]string{router: lab.WAN, modem: lab.ModemLine} {
			for _, command := range commands {
				words := strings.Fields(strings.ReplaceAll(command, "NAME", name))
				_, failure := host.Run(words[0], words[1:]...)
				err = errors.Join(err, failure)
			}
		}
		return func() {}, err
	}
}

// listenUDP opens a socket on a host, until the test ends.
func (h home) listenUDP(host *lab.Host, network string, port int) (conn *net.UDPConn) {
	h.t.Helper()
	check(h.t, host.Do(func() (err error) {
		conn, err = net.ListenUDP(network, &net.UDPAddr{Port: port})
		return err
	}))
	h.t.Cleanup(func() { _ = conn.Close() }) // a probe may have closed it to free the port
	return conn
}

// countDatagrams reads until the wanted number has come, or none comes for a while.
func countDatagrams(conn *net.UDPConn, wanted int) (count int) {
	for buf := make([]byte, 2000); count < wanted; count++ {
		_ = conn.SetReadDeadline(time.Now().Add(3 * time.Second)) // a failure shows in the read
		if _, err := conn.Read(buf); err != nil {
			break
		}
	}
	return count
}
