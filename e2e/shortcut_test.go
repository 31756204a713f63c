package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/units"
)

// datagramPair returns the two ends of a UDP flow in one direction.
func (h home) datagramPair(way packet.Direction, server netip.Addr) (send func([]byte), receiver *net.UDPConn) {
	h.t.Helper()
	near, far := h.udpPair(h.Client.Host, server)
	home, err := netip.ParseAddrPort(near.LocalAddr().String())
	check(h.t, err)
	if way == packet.Upload {
		return func(payload []byte) {
			_, err := near.Write(payload)
			check(h.t, err)
		}, far
	}
	check(h.t, errors.Join(near.SetDeadline(time.Now().Add(time.Minute)), near.SetReadBuffer(4<<20)))
	return func(payload []byte) {
		_, err := far.WriteToUDPAddrPort(payload, home)
		check(h.t, err)
	}, near
}

// quicLike returns a numbered payload that starts as QUIC's data does.
func quicLike(number, size int) []byte {
	payload := bytes.Repeat([]byte{0x41}, size)
	binary.BigEndian.PutUint32(payload[1:], uint32(number))
	return payload
}

// expectDatagrams reads the datagrams with the numbers from first on, and fails unless they are whole and in order.
func expectDatagrams(t *testing.T, receiver *net.UDPConn, first, count, size int) {
	t.Helper()
	got := make([]byte, 2*size)
	for number := first; number < first+count; number++ {
		n, err := receiver.Read(got)
		check(t, err)
		if !bytes.Equal(got[:n], quicLike(number, size)) {
			t.Fatalf("in place of datagram %d came %d bytes: %x", number, n, got[:5])
		}
	}
}

// Each burst starts on the shortcut, and most end on the detour.
func TestSetUpWhereBurstsKeepTheirOrderRateAndCounts(t *testing.T) {
	t.Parallel()
	const bursts, size, rate = 150, 200, 20 * units.Mbit
	for name, line := range map[string]lab.Line{"tap": lab.Ethernet, "tun": lab.PlainIP} {
		for _, way := range packet.Directions {
			t.Run(name+"/"+way.String(), func(t *testing.T) {
				h := newHomeOn(t, line)
				send, receiver := h.datagramPair(way, lab.Server4)
				send(quicLike(0, size)) // this finds the neighbours
				expectDatagrams(t, receiver, 0, 1, size)
				d := h.shape("--upload", rate.Word(), "--download", rate.Word(), "--qdisc", "cake diffserv3 rtt 10s")
				random := rand.New(rand.NewPCG(1, 2))
				sent := 0
				for range bursts {
					count := 1 + random.IntN(40)
					start := time.Now()
					for i := range count {
						send(quicLike(sent+i, size))
					}
					expectDatagrams(t, receiver, sent, count, size)
					sent += count
					// An idle link saves up half a millisecond, and the last packet is not waited for.
					if took, least := time.Since(start), rate.TimeFor(units.Bytes((count-1)*size))-ms/2; took < least {
						t.Fatalf("%d datagrams took %v, and the rate allows no less than %v", count, took, least)
					}
					time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
				}

				s := scrapeOf(t, d)
				s.checkLinkIdentities(t)
				get := func(metric string) int { return int(s.sum(metric, way.String())) }
				shortcuts, reads, counted := get("aqmd_shortcut_packets_total"), get("aqmd_device_reads_total"), get("aqmd_sent_packets_total")
				const upkeep = 20 // packets that the hosts may send for themselves
				measured(t, fmt.Sprintf("of %d datagrams, %d took the shortcut and %d the detour", sent, shortcuts, reads)).
					sound(shortcuts > bursts/10 && reads > bursts && shortcuts+reads == counted && counted >= sent && counted < sent+upkeep)
			})
		}
	}
}

func TestSetUpWhereQUICIsJoinedAndArrivesWhole(t *testing.T) {
	t.Parallel()
	const count, size = 60, 1200
	for _, way := range packet.Directions {
		t.Run(way.String(), func(t *testing.T) {
			h := newHome(t)
			need(t, "ethtool")
			// The router then cuts what was joined and finishes its checksums, and both ends verify them.
			h.shAll(h.Router, "ethtool -K lan1 tx off", "ethtool -K wan tx off")
			h.sh(h.Modem, "ethtool -K uplink rx off")
			h.sh(h.Server, "ethtool -K eth0 rx off")
			h.sh(h.Client.Host, "ethtool -K eth0 rx off")
			h.transferBothWays(lab.Server6, 1) // this finds the neighbours
			d := h.shape("--upload", "1gbit", "--download", "1gbit", "--no-shortcut")
			send, receiver := h.datagramPair(way, lab.Server6)
			check(t, d.Process().Signal(unix.SIGSTOP)) // so that all are read in one turn
			time.Sleep(10 * ms)
			for i := range count {
				send(quicLike(i, size))
			}
			check(t, d.Process().Signal(unix.SIGCONT))
			expectDatagrams(t, receiver, 0, count, size)

			s := scrapeOf(t, d)
			saved := s.sum("aqmd_device_reads_total", way.String()) - s.sum("aqmd_device_writes_total", way.String())
			if (saved > 0) != tapCutsUDP(t) {
				t.Errorf("joining saved %v writes", saved)
			}
		})
	}
}

// tapCutsUDP reports whether the kernel is 6.2 or later.
func tapCutsUDP(t *testing.T) bool {
	t.Helper()
	var system unix.Utsname
	check(t, unix.Uname(&system))
	var major, minor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(system.Release[:]), "%d.%d", &major, &minor)
	check(t, err)
	return major > 6 || major == 6 && minor >= 2
}
