package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/quic-go/quic-go/http3"

	"aqmd/internal/lab"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/traffic"
	"aqmd/packet"
	"aqmd/units"
)

const (
	storeCap   = 2 * units.Mbit
	storeClass = "[[class]]\nname = 'store'\ndomains = ['store.test']\ndownload.max = '2mbit'\n"
)

// serveSites has the server answer for any name with an endless download, over TLS and over QUIC. It returns the hash of its key.
func (h home) serveSites() (keyHash string) {
	h.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(h.t, err)
	// With one certificate for all names, a browser would fetch them over one connection.
	secure := &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{hello.ServerName}, NotAfter: time.Now().Add(time.Hour)}
		encoded, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		return &tls.Certificate{Certificate: [][]byte{encoded}, PrivateKey: key}, err
	}}
	endless := http.HandlerFunc(func(response http.ResponseWriter, _ *http.Request) {
		response.Header().Set("Access-Control-Allow-Origin", "*")
		response.Header().Set("Cache-Control", "no-store")
		for block := make([]byte, 16<<10); ; {
			if _, err := response.Write(block); err != nil {
				return
			}
		}
	})
	var listener net.Listener
	check(h.t, h.Server.Do(func() (err error) {
		listener, err = net.Listen("tcp", ":443")
		return err
	}))
	overTLS := &http.Server{Handler: endless, TLSConfig: secure, ReadHeaderTimeout: time.Minute}
	overQUIC := &http3.Server{Handler: endless, TLSConfig: secure}
	socket := h.listenUDP(h.Server, "udp", 443)
	go func() { _ = overTLS.ServeTLS(listener, "", "") }() // both end with Close
	go func() { _ = overQUIC.Serve(socket) }()
	h.t.Cleanup(func() { _, _ = overTLS.Close(), overQUIC.Close() }) // the clients are cut off

	public, err := x509.MarshalPKIXPublicKey(key.Public())
	check(h.t, err)
	sum := sha256.Sum256(public)
	return base64.StdEncoding.EncodeToString(sum[:])
}

func TestAChromiumsDownloadsAreMatchedByName(t *testing.T) {
	h := newHome(t)
	h.masquerade()
	keyHash := h.serveSites()
	d := h.shape(append(bothWays, "--config", h.settingsFile(storeClass))...)

	// Each name says how it is fetched, and the two sites share the server's addresses.
	var sites, overQUIC []string
	for _, site := range []string{"store.test", "school.test"} {
		sites = append(sites, "tcp.v4."+site, "tcp.v6."+site, "udp.v4."+site, "udp.v6."+site)
		overQUIC = append(overQUIC, "udp.v4."+site+":443", "udp.v6."+site+":443")
	}
	page := h.servePages(h.Client.Host, http.FileServer(http.Dir("testdata/downloads")))
	h.startChromium(h.Client.Host, page+"/#"+strings.Join(sites, ","),
		fmt.Sprintf("--host-resolver-rules=MAP *.v4.* %v, MAP *.v6.* [%v], MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", lab.Server4, lab.Server6),
		"--ignore-certificate-errors-spki-list="+keyHash, "--origin-to-force-quic-on="+strings.Join(overQUIC, ","),
		// After a stall Chromium moves a QUIC connection to a new port, where nothing shows its name.
		"--force-fieldtrials=QUIC/Fixed", "--force-fieldtrial-params=QUIC.Fixed:allow_port_migration/false")

	var flows traffic.Connections
	isFetched := func(site string) bool {
		return slices.ContainsFunc(flows, func(c traffic.Connection) bool {
			return c.Name == site && strings.HasPrefix(site, c.Protocol) && c.Remote.Is6() == strings.Contains(site, "v6") && c.Bytes > 100*units.KiB
		})
	}
	defer func() {
		if t.Failed() {
			t.Logf("the connections are %+v", flows)
		}
	}()
	eventually(t, 45*time.Second, "each download has its name", func() bool {
		flows = h.flows(d)
		return !slices.ContainsFunc(sites, func(site string) bool { return !isFetched(site) })
	})
	rates := map[string]units.Rate{}
	for _, c := range h.flows(d) {
		if (c.Class == "store") != strings.HasSuffix(c.Name, "store.test") && c.Download > 0 {
			t.Errorf("%q is in the class %s", c.Name, c.Class)
		}
		rates[c.Class] += c.Download
	}
	measured(t, fmt.Sprint("the store has ", rates["store"], ", and the school ", rates["default"])).
		sound(within(0.3, rates["store"], storeCap) && rates["default"] > 4*storeCap)
	metrics, err := d.Get("/metrics")
	check(t, err)
	if strings.Contains(metrics+d.Log(), "school.test") {
		t.Error("a site's name is in the metrics or the log")
	}
}

// floodWithHandshakes sends the start of a ClientHello from ever new ports, and counts them. None goes as far as its name.
func (h home) floodWithHandshakes(from lab.Client) *atomic.Int64 {
	h.t.Helper()
	var socket net.PacketConn
	check(h.t, from.Do(func() (err error) {
		socket, err = net.ListenPacket("ip4:tcp", "0.0.0.0")
		return err
	}))
	const ipHeaderLen = 20
	start := slices.Concat(packettest.ClientHello("x")[:60], make([]byte, 400))
	var sent atomic.Int64
	var flooding sync.WaitGroup
	flooding.Go(func() {
		for n := range 200_000 {
			f := packettest.Frame{
				Link: packet.RawIP, TCP: &layers.TCP{ACK: true, Seq: uint32(n)}, Payload: start,
				Src: netip.AddrPortFrom(addressFor(from, lab.Server4), uint16(n)), Dst: netip.AddrPortFrom(lab.Server4, uint16(9000+n>>16)),
			}
			if _, err := socket.WriteTo(f.Bytes()[ipHeaderLen:], &net.IPAddr{IP: lab.Server4.AsSlice()}); err != nil {
				return
			}
			if sent.Add(1)%20 == 0 {
				time.Sleep(ms)
			}
		}
	})
	h.t.Cleanup(func() {
		check(h.t, socket.Close())
		flooding.Wait()
	})
	return &sent
}

// fetchRate downloads from a site for two seconds.
func (h home) fetchRate(site string) units.Rate {
	h.t.Helper()
	const span = 2 * time.Second
	plain, err := h.Client.DialContext(h.t.Context(), "tcp", netip.AddrPortFrom(lab.Server4, 443).String())
	check(h.t, err)
	conn := tls.Client(plain, &tls.Config{ServerName: site, InsecureSkipVerify: true}) //nolint:gosec // the test's own server
	defer func() { _ = conn.Close() }()
	_, err = fmt.Fprintf(conn, "GET / HTTP/1.1\r\nHost: %s\r\n\r\n", site)
	check(h.t, err)
	check(h.t, conn.SetReadDeadline(time.Now().Add(span)))
	received, _ := io.Copy(io.Discard, conn) // it ends at the deadline
	return units.RateOf(units.Bytes(received), span)
}

// fetchRateOnWire is fetchRate by what reaches the client's port. BBR overruns a cap at first,
// and a program may then wait for most of a second for the repeat of one lost packet.
func (h home) fetchRateOnWire(site string) units.Rate {
	h.t.Helper()
	before, err := h.Client.Received(lab.Port)
	check(h.t, err)
	start := time.Now()
	if h.fetchRate(site) == 0 {
		h.t.Errorf("nothing came from %s", site)
	}
	after, err := h.Client.Received(lab.Port)
	check(h.t, err)
	return units.RateOf(after-before, time.Since(start))
}

func TestAFloodOfUnfinishedHandshakesLeavesMemoryLevelAndRulesWorking(t *testing.T) {
	h := newHome(t)
	h.serveSites()
	d := h.shape(append(bothWays, "--config", h.settingsFile(storeClass))...)
	h.nftOn(h.Server, "table inet quiet { chain in { type filter hook input priority 1; tcp dport 9000-9010 drop; }; }")
	sent := h.floodWithHandshakes(h.addClient())
	eventually(t, 20*time.Second, "the tables are full", func() bool { return sent.Load() > 50_000 })
	early := peakMemory(d.Process())
	store, school := h.fetchRateOnWire("store.test"), h.fetchRateOnWire("school.test")
	measured(t, fmt.Sprint("the store has ", store, ", and the school ", school)).sound(within(0.3, store, storeCap) && school > 4*storeCap)
	eventually(t, 30*time.Second, "the flood has gone on", func() bool { return sent.Load() > 150_000 })
	late := peakMemory(d.Process())
	measured(t, fmt.Sprint("the memory went from ", early, " to ", late)).sound(early > 0 && late < early+8*units.MiB && late < 64*units.MiB)
}
