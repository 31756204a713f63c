package shaper

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// headerPort skips copying the payload, which is the kernel's work.
type headerPort struct{ fakePort }

func (h *headerPort) Read(buf []byte) (int, error) {
	if len(h.waiting) == 0 {
		return 0, nil
	}
	frame := h.waiting[0]
	h.waiting = h.waiting[1:]
	copy(buf, frame[:128])
	return len(frame), nil
}

func (h *headerPort) Write([][]byte) error { return nil }

// BenchmarkPump gives all of aqmd's own work for each segment of four TCP flows with offloads.
func BenchmarkPump(b *testing.B) {
	const segments = 44
	var frames [][]byte
	for i := range uint16(4) {
		src := netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), i)
		frames = append(frames, packettest.Frame{Link: packet.RawIP, Src: src, TCP: &layers.TCP{ACK: true}, Payload: make([]byte, segments*1448)}.Offloaded(1448))
	}
	s := PumpSettings{Settings: settings("cake nat dual-srchost", 100*units.Gbit), Buffers: 64 * units.MiB}
	s.Batched = true
	p := NewPump(s, packettest.Random(1), 0)
	port := new(headerPort)
	now := Time(0)
	p.Attach(port, now)
	for b.Loop() {
		port.waiting = frames
		now = now.Add(100 * time.Microsecond)
		p.Turn(now)
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(p.Stats(now).Sent.Packets), "ns/packet")
}
