package qdisc

import (
	"net/netip"
	"testing"
	"time"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

const ms = time.Millisecond

var tenMbit = Line{Rate: 10 * units.Mbit, MTU: 1500}

func mustParse(words string) Spec {
	spec, err := Parse(words)
	if err != nil {
		panic(err)
	}
	return spec
}

// rig is a queue, a clock, and a record of the drops.
type rig struct {
	*Queue
	pool    *packet.Pool
	now     Time
	dropped map[Reason]int
	onDrop  func(*packet.Packet)
	headers map[flow][]byte
}

func newRig(words string, line Line) *rig { return newRigOf(mustParse(words), line) }

func newRigOf(spec Spec, line Line) *rig {
	r := &rig{pool: packettest.NewPool(), dropped: map[Reason]int{}, headers: map[flow][]byte{}, now: Time(time.Second)}
	r.Queue = New(spec, Env{Line: line, Random: packettest.Random(1), Dropped: func(p *packet.Packet, reason Reason) {
		r.dropped[reason]++
		if r.onDrop != nil {
			r.onDrop(p)
		}
		r.pool.Release(p)
	}}, r.now)
	return r
}

// flow is UDP from 10.0.0.host, at port, to 203.0.113.server.
type flow struct {
	host   byte
	port   uint16
	class  packet.TrafficClass
	server byte
}

func (r *rig) packet(f flow, size Bytes) *packet.Packet {
	if r.headers[f] == nil {
		src := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, f.host}), f.port)
		dst := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, f.server}), 2000)
		r.headers[f] = packettest.Frame{Link: packet.RawIP, Src: src, Dst: dst, Class: f.class}.Bytes()
	}
	p := r.pool.Captured(packet.RawIP, r.headers[f], size)
	p.Frame.Inside = packet.Inside{Addr: p.Frame.Key.Src, Port: p.Frame.Key.SrcPort}
	return p
}

// share keeps each flow backlogged with 1250-byte packets on a 10 Mbit/s link
// for ten seconds, and returns the Mbit/s that each gets.
func (r *rig) share(flows ...flow) []float64 {
	got, queued := make([]float64, len(flows)), make([]int, len(flows))
	r.onDrop = func(p *packet.Packet) { queued[p.Frame.Tag]-- }
	for range 10_000 {
		for i, f := range flows {
			for tries := 0; queued[i] < 3 && tries < 3; tries++ {
				p := r.packet(f, 1250)
				p.Frame.Tag = uint64(i)
				queued[i]++
				r.Enqueue(p, r.now)
			}
		}
		if p := r.next(); p != nil {
			got[p.Frame.Tag] += 0.001
			queued[p.Frame.Tag]--
			r.pool.Release(p)
		}
		r.wait(ms)
	}
	return got
}

func (r *rig) fill(f flow, count int, size Bytes) {
	for range count {
		r.Enqueue(r.packet(f, size), r.now)
	}
}

func (r *rig) wait(d time.Duration) { r.now = r.now.Add(d) }

func (r *rig) next() *packet.Packet { return r.Dequeue(r.now) }

func (r *rig) reading(g Gauge) float64 {
	stats := r.Stats(r.now)
	value, ok := stats.Reading(g)
	if !ok {
		panic("no gauge " + g.String())
	}
	return value
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if got < want-tolerance || got > want+tolerance {
		t.Errorf("%s is %v, want %v ± %v", what, got, want, tolerance)
	}
}
