package qdisc

import (
	"fmt"
	"testing"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// BenchmarkPacket gives the time to enqueue and dequeue one packet, with a
// standing queue of 500. The flows come from one host.
func BenchmarkPacket(b *testing.B) {
	for _, words := range Names() {
		for _, flows := range []int{1, 100, 10_000} {
			b.Run(fmt.Sprintf("%s/flows=%d", words, flows), func(b *testing.B) { benchmarkPacket(b, words, flows) })
		}
	}
}

func benchmarkPacket(b *testing.B, words string, flows int) {
	b.Helper()
	const standing = 500
	words += map[string]string{"tbf": " burst 10k latency 50ms", "cake": " nat dual-srchost"}[words]
	r := newRig(words, Line{Rate: 10 * units.Gbit, MTU: 1500})
	hashes := make([]packet.Hash, flows)
	for i := range hashes {
		hashes[i] = r.packet(flow{port: uint16(i)}, 1500).Frame.Hashes.Flow
	}
	// A packet that leaves comes back as the next flow's, so that the queue alone is timed.
	next := 0
	dropped := 0
	r.onDrop = func(*packet.Packet) { dropped++ }
	offer := func(p *packet.Packet) {
		next++
		if next == flows {
			next = 0
		}
		p.Frame.Hashes.Flow = hashes[next]
		r.Enqueue(p, r.now)
	}
	for range standing {
		offer(r.packet(flow{}, 1500))
	}
	b.ReportAllocs()
	for b.Loop() {
		r.wait(1200 * time.Nanosecond)
		offer(r.next())
		for ; dropped > 0; dropped-- {
			offer(r.packet(flow{}, 1500))
		}
	}
}
