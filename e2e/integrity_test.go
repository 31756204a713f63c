package e2e

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
)

// transfer sends a file's worth of random bytes, and compares the hashes at both ends.
func transfer(from, to *net.TCPConn, size int64) error {
	sent, received := sha256.New(), sha256.New()
	failure := make(chan error)
	go func() {
		file := io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), size), sent)
		_, err := io.CopyBuffer(struct{ io.Writer }{from}, file, make([]byte, 256<<10))
		failure <- errors.Join(err, from.CloseWrite())
	}()
	err := to.SetDeadline(time.Now().Add(time.Minute))
	if err == nil {
		_, err = io.Copy(received, to)
	}
	if err != nil {
		return errors.Join(err, from.Close(), <-failure)
	}
	if err := <-failure; err != nil {
		return err
	}
	if string(sent.Sum(nil)) != string(received.Sum(nil)) {
		return errors.New("the hashes differ")
	}
	return nil
}

func (h home) transferBothWays(server netip.Addr, size int64) {
	h.t.Helper()
	near, far, err := h.Dial(h.Client.Host, server, "cubic")
	check(h.t, err)
	check(h.t, errors.Join(transfer(near, far, size), transfer(far, near, size), near.Close(), far.Close()))
}

func TestFilesCrossIntact(t *testing.T) {
	for name, line := range map[string]lab.Line{"tap": lab.Ethernet, "tun": lab.PlainIP} {
		for _, offload := range []bool{true, false} {
			t.Run(fmt.Sprint(name, "/offload=", offload), func(t *testing.T) {
				h := newHomeOn(t, line)
				need(t, "ethtool", "nstat")
				h.masquerade()
				// The router then finishes every checksum, and both ends verify them.
				h.sh(h.Router, "ethtool -K lan1 tx off")
				h.sh(h.Modem, "ethtool -K uplink tx off rx off")
				h.sh(h.Server, "ethtool -K eth0 rx off")
				h.sh(h.Client.Host, "ethtool -K eth0 rx off")
				check(t, h.Client.Sysctl("net/ipv4/tcp_ecn=1"))
				d := h.shape("--upload", "400mbit", "--download", "400mbit", fmt.Sprint("--no-offload=", !offload),
					"--qdisc", "codel limit 60 ecn ce_threshold 1200us")
				h.transferBothWays(lab.Server4, 20<<20)
				h.transferBothWays(lab.Server6, 20<<20)

				s := scrapeOf(t, d)
				s.checkLinkIdentities(t)
				for _, direction := range []string{"upload", "download"} {
					if sent := s.sum("aqmd_sent_bytes_total", direction); sent < 40<<20 {
						t.Errorf("only %.0f bytes of the %s passed through aqmd", sent, direction)
					}
				}
				packets := s.sum("aqmd_received_packets_total", "upload") - s.sum("aqmd_shortcut_packets_total", "upload")
				reads := s.sum("aqmd_device_reads_total", "upload")
				marks, drops := s.sum("aqmd_marked_packets_total"), s.sum("aqmd_dropped_packets_total")
				if (packets > reads) != offload || marks == 0 || drops == 0 || s.sum("aqmd_device_write_errors_total") != 0 {
					t.Errorf("%.0f packets in %.0f reads, %.0f marks, %.0f drops", packets, reads, marks, drops)
				}
				for _, host := range []*lab.Host{h.Client.Host, h.Router, h.Modem, h.Server} {
					if counters := h.sh(host, "nstat -as"); strings.Contains(counters, "CsumErrors") || strings.Contains(counters, "HdrErrors") {
						t.Errorf("a host saw damaged packets:\n%s", counters)
					}
				}
			})
		}
	}
}

func TestLargeUDPSendsArriveAsTheirDatagrams(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	d := h.shape("--upload", "50mbit", "--qdisc", "pfifo")
	for _, server := range []netip.Addr{lab.Server4, lab.Server6} {
		sender, receiver := h.udpPair(h.Client.Host, server)
		raw, err := sender.SyscallConn()
		check(t, err)
		check(t, raw.Control(func(fd uintptr) { check(t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 1000)) }))
		payload := make([]byte, 20500)
		_, _ = rand.NewChaCha8([32]byte{}).Read(payload) // it never fails
		_, err = sender.Write(payload)
		check(t, err)
		for at := 0; at < len(payload); at += 1000 {
			got := make([]byte, 2000)
			n, err := receiver.Read(got)
			check(t, err)
			if string(got[:n]) != string(payload[at:min(at+1000, len(payload))]) {
				t.Fatalf("the datagram at %d differs", at)
			}
		}
	}
	if s := scrapeOf(t, d); s.sum("aqmd_received_packets_total")-s.sum("aqmd_device_reads_total") != 40 {
		t.Error("each send should have been read once and queued as 21 packets")
	}
}

// udpPair returns a socket on a client and the one on the server that it sends to.
func (h home) udpPair(from *lab.Host, server netip.Addr) (sender, receiver *net.UDPConn) {
	h.t.Helper()
	check(h.t, h.Server.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(server, 0)))
		return err
	}))
	check(h.t, from.Do(func() (err error) {
		sender, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(receiver.LocalAddr().String())))
		return err
	}))
	h.t.Cleanup(func() { check(h.t, errors.Join(sender.Close(), receiver.Close())) })
	check(h.t, errors.Join(receiver.SetDeadline(time.Now().Add(time.Minute)), receiver.SetReadBuffer(4<<20)))
	return sender, receiver
}
