package names

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/quic-go/quic-go"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

var (
	client   = netip.MustParseAddrPort("192.168.1.2:40000")
	server   = netip.MustParseAddrPort("203.0.113.2:443")
	resolver = netip.MustParseAddrPort("203.0.113.53:53")
)

// wire hands packets to a reader.
type wire struct {
	*Reader
	now units.Time
}

func newWire() *wire { return &wire{Reader: NewReader(), now: 1} }

func parse(f packettest.Frame) (*packet.Headers, []byte) {
	f.Link = packet.RawIP
	frame := f.Bytes()
	var h packet.Headers
	h.Parse(packet.RawIP, frame)
	return &h, frame
}

func (w *wire) upload(f packettest.Frame) {
	h, frame := parse(f)
	w.ObserveUpload(w.now, h, frame)
}

func (w *wire) download(f packettest.Frame) {
	h, frame := parse(f)
	w.ObserveDownload(w.now, h, frame)
}

func segment(seq uint32, payload []byte) packettest.Frame {
	return packettest.Frame{Src: client, Dst: server, TCP: &layers.TCP{Seq: seq, ACK: true}, Payload: payload}
}

func datagram(payload []byte) packettest.Frame {
	return packettest.Frame{Src: client, Dst: server, Payload: payload}
}

// nameOf returns that of a packet's connection, or "".
func (w *wire) nameOf(f packettest.Frame) string {
	h, _ := parse(f)
	if site := w.SiteOf(w.now, h.Key); site != nil {
		return site.Name
	}
	return ""
}

func (w *wire) lookUp(address netip.Addr, names ...string) {
	w.upload(packettest.Frame{Src: client, Dst: resolver, Payload: packettest.DNSQuestion(7, names[0])})
	w.download(packettest.Frame{Src: resolver, Dst: client, Payload: packettest.DNSAnswer(7, address, names...)})
}

// inRecords cuts a TLS record into several, as tools against censorship do.
func inRecords(record []byte, size int) (records []byte) {
	const headerLen = 5
	for part := range slices.Chunk(record[headerLen:], size) {
		records = slices.Concat(records, record[:3], []byte{byte(len(part) >> 8), byte(len(part))}, part)
	}
	return records
}

func TestAGreetingIsReadHoweverItIsCutAndShuffled(t *testing.T) {
	hello := packettest.ClientHello("Store.Example.com")
	request := "GET /a HTTP/1.1\r\nCookie: " + strings.Repeat("c", 1800) + "\r\nhOst:  store.example.com:8080\r\n\r\n"
	for name, greeting := range map[string][]byte{"TLS": hello, "small records": inRecords(hello, 40), "HTTP": []byte(request)} {
		for seed := range uint64(200) {
			random := packettest.Random(seed)
			first := -random.Uint32N(3000) // the sequence numbers may wrap
			var segments []packettest.Frame
			for at := 0; at < len(greeting); {
				end := min(at+1+random.IntN(700), len(greeting))
				start := max(at-random.IntN(3), 0) // a segment that is sent again may overlap others
				segments = append(segments, segment(first+uint32(start), greeting[start:end]))
				at = end
			}
			random.Shuffle(len(segments), func(i, j int) { segments[i], segments[j] = segments[j], segments[i] })
			w := newWire()
			for _, s := range segments {
				w.upload(s)
			}
			if got := w.nameOf(segments[0]); got != "store.example.com" {
				t.Fatalf("%s, seed %d: the name is %q", name, seed, got)
			}
		}
	}
}

func TestAPartOfANameIsNeverTakenForIt(t *testing.T) {
	for _, greeting := range [][]byte{packettest.ClientHello("example.com.evil"), []byte("GET / HTTP/1.1\r\nHost: example.com.evil\r\n")} {
		for length := range greeting {
			w := newWire()
			w.upload(segment(1, greeting[:length]))
			if got := w.nameOf(segment(1, nil)); got != "" && got != "example.com.evil" {
				t.Fatalf("%d bytes give %q", length, got)
			}
		}
	}
}

func TestANameThatCouldSteerATerminalIsNone(t *testing.T) {
	w := newWire()
	w.upload(segment(1, []byte("GET / HTTP/1.1\r\nHost: a\x1b[2J.example\r\n\r\n")))
	if got := w.nameOf(segment(1, nil)); got != "" {
		t.Errorf("the name is %q", got)
	}
}

// firstDatagrams returns what quic-go sends before it has an answer. It cuts the ClientHello within the name, and shuffles it.
func firstDatagrams(tb testing.TB, version quic.Version) (datagrams [][]byte) {
	tb.Helper()
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	defer func() { _ = silent.Close() }()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	secure := &tls.Config{ServerName: "video.example.com", NextProtos: []string{"h3"}, MinVersion: tls.VersionTLS13}
	go func() {
		_, _ = quic.DialAddr(ctx, silent.LocalAddr().String(), secure, &quic.Config{Versions: []quic.Version{version}}) // it ends with ctx
	}()
	for range 2 {
		buffer := make([]byte, 1500)
		length, _, err := silent.ReadFrom(buffer)
		if err != nil {
			tb.Fatal(err)
		}
		datagrams = append(datagrams, buffer[:length])
	}
	return datagrams
}

func TestQUICIsReadInAnyOrder(t *testing.T) {
	for _, version := range []quic.Version{quic.Version1, quic.Version2} {
		sent := firstDatagrams(t, version)
		damaged := bytes.Clone(sent[1])
		damaged[200]++
		for name, datagrams := range map[string][][]byte{
			"in order":          sent,
			"reversed":          {sent[1], sent[0]},
			"as one frame":      {slices.Concat(sent...)},
			"with one damaged":  {sent[0], damaged, sent[1]},
			"with one repeated": {sent[0], sent[0], sent[1]},
		} {
			w := newWire()
			for _, payload := range datagrams {
				w.upload(datagram(payload))
			}
			if got := w.nameOf(datagram(nil)); got != "video.example.com" {
				t.Errorf("%v %s: the name is %q", version, name, got)
			}
		}
	}
}

// googleGreeting has two tags, and follows a header.
const googleGreeting = "hash of 12 b\x80\x01CHLO\x02\x00\x00\x00PAD\x00\x03\x00\x00\x00SNI\x00\x0d\x00\x00\x00---tv.example"

func TestGooglesQUICIsRead(t *testing.T) {
	for header, want := range map[string]string{"\x0912345678Q043\x01": "tv.example", "\xc3Q046\x5012345678\x00\x00\x00\x01": "tv.example", "other": ""} {
		w := newWire()
		w.upload(datagram([]byte(header + googleGreeting)))
		if got := w.nameOf(datagram(nil)); got != want {
			t.Errorf("behind %q the name is %q", header, got)
		}
	}
}

func TestOnlyAnAnswerToAQuestionIsBelieved(t *testing.T) {
	stranger := netip.MustParseAddrPort("203.0.113.66:53")
	answer := func(from netip.AddrPort, id uint16, name string) packettest.Frame {
		return packettest.Frame{Src: from, Dst: client, Payload: packettest.DNSAnswer(id, server.Addr(), name)}
	}
	for name, c := range map[string]struct {
		answer packettest.Frame
		after  time.Duration
		want   string
	}{
		"the answer":     {answer: answer(resolver, 7, "GAME.example"), want: "game.example"},
		"another number": {answer: answer(resolver, 8, "game.example")},
		"another name":   {answer: answer(resolver, 7, "bank.example")},
		"another server": {answer: answer(stranger, 7, "game.example")},
		"a minute later": {answer: answer(resolver, 7, "game.example"), after: time.Minute},
	} {
		w := newWire()
		w.upload(packettest.Frame{Src: client, Dst: resolver, Payload: packettest.DNSQuestion(7, "game.example")})
		w.now = w.now.Add(c.after)
		w.download(c.answer)
		if got := w.nameOf(datagram(nil)); got != c.want {
			t.Errorf("%s: the name is %q", name, got)
		}
	}
}

func TestAStatedNameOutranksTheDNS(t *testing.T) {
	w := newWire()
	w.upload(segment(1, packettest.ClientHello("school.example")))
	w.lookUp(server.Addr(), "game.example")
	if stated, other := w.nameOf(segment(1, nil)), w.nameOf(datagram(nil)); stated != "school.example" || other != "game.example" {
		t.Errorf("two connections with one address are with %q and %q", stated, other)
	}
}

func TestARuleCoversADomainItsSubdomainsAndItsAliases(t *testing.T) {
	var set SetBuilder
	set.Add("example.com")
	set.Add("cdn.example.net")
	rules := Rules{{Label: 4, Domains: set.Set()}}
	for names, want := range map[string]packet.Labels{
		"example.com": 4, "a.b.example.com": 4, "game.example eu.cdn.example.net": 4,
		"notexample.com": 0, "example.com.evil": 0, "com": 0, "example.net": 0,
	} {
		w := newWire()
		w.lookUp(server.Addr(), strings.Fields(names)...)
		h, _ := parse(datagram(nil))
		if got := rules.SiteLabels(w.SiteOf(w.now, h.Key)); got != want {
			t.Errorf("%s has the labels %d", names, got)
		}
	}
}

func heapInUse() units.Bytes {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return units.Bytes(stats.HeapAlloc)
}

func TestAFloodFillsNoMemoryAndDisplacesNoName(t *testing.T) {
	w := newWire()
	w.upload(segment(1, packettest.ClientHello("school.example")))
	unfinished := slices.Concat(packettest.ClientHello("x")[:60], make([]byte, 1300))
	before := heapInUse()
	for n := range 30_000 {
		f := segment(1, unfinished)
		f.Src = netip.AddrPortFrom(netip.MustParseAddr("192.168.1.66"), uint16(n))
		w.upload(f)
		w.lookUp(netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}), fmt.Sprint(n, ".flood.example"))
	}
	if grown := heapInUse() - before; grown > 4*units.MiB {
		t.Errorf("the tables hold %v", grown)
	}
	if got := w.nameOf(segment(1, nil)); got != "school.example" {
		t.Errorf("the name is now %q", got)
	}
}

func expectClean(t *testing.T, name string) {
	t.Helper()
	if name != clean(name+".") {
		t.Errorf("the name is %q", name)
	}
}

func FuzzTCP(f *testing.F) {
	hello := packettest.ClientHello("example.com")
	f.Add(hello[:100], hello[100:], int16(100))
	f.Add(inRecords(hello, 30), []byte{}, int16(0))
	f.Add([]byte("GET / HTTP/1.1\r\nHo"), []byte("st: [::1]:80\r\n\r\n"), int16(18))
	f.Fuzz(func(t *testing.T, first, second []byte, offset int16) {
		w := newWire()
		w.upload(segment(0, first[:min(len(first), 9000)]))
		w.upload(segment(uint32(offset), second[:min(len(second), 9000)]))
		expectClean(t, w.nameOf(segment(0, nil)))
	})
}

// A changed packet fails its decryption, so the frames within one are tried by themselves too.
func FuzzQUIC(f *testing.F) {
	hello := packettest.ClientHello("example.com")[5:]
	frames := slices.Concat([]byte{pingFrame, ackECNFrame, 0, 0, 1, 0, 0, 0, 0, 0, 0, cryptoFrame, 0, 0x40 | 1, 0}, hello[:256])
	f.Add(slices.Concat(firstDatagrams(f, quic.Version1)...), frames)
	f.Add([]byte("\x0912345678Q043\x01"+googleGreeting), []byte{})
	f.Fuzz(func(t *testing.T, payload, frames []byte) {
		w := newWire()
		w.upload(datagram(payload[:min(len(payload), 9000)]))
		expectClean(t, w.nameOf(datagram(nil)))
		var p pieces
		p.addFrames(frames)
		expectClean(t, p.nameInQUIC())
		if p.held > 2*LongestGreeting {
			t.Errorf("the pieces hold %v", p.held)
		}
	})
}

func FuzzDNS(f *testing.F) {
	f.Add(packettest.DNSQuestion(7, "a.example"), packettest.DNSAnswer(7, server.Addr(), "a.example", "b.example"))
	f.Fuzz(func(t *testing.T, question, answer []byte) {
		w := newWire()
		w.upload(packettest.Frame{Src: client, Dst: resolver, Payload: question[:min(len(question), 9000)]})
		w.download(packettest.Frame{Src: resolver, Dst: client, Payload: answer[:min(len(answer), 9000)]})
		expectClean(t, w.nameOf(datagram(nil)))
	})
}
