package qdisc

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

func TestABatchCutsOnlyItsLastFrameAndKeepsShares(t *testing.T) {
	const (
		segment           = 1448
		batches, perBatch = 500, 82 // what leaves in a millisecond at 1 Gbit/s
	)
	r := newRigOf(Spec{}.WithHostQueues(), Line{Rate: units.Gbit, MTU: 1500, Batched: true})
	// The flows are by their ports. The last one's frames are small, which must not cost it its share.
	segments := []int{44, 44, 30, 4}
	queued, sent := make([]int, len(segments)), make([]float64, len(segments))
	topUp := func(port int) {
		frame := packettest.Frame{
			Link: packet.RawIP, Src: netip.AddrPortFrom(netip.MustParseAddr("10.0.0.1"), uint16(port)),
			TCP: &layers.TCP{ACK: true}, Payload: make([]byte, segments[port]*segment),
		}
		for ; queued[port] < 2*perBatch; queued[port] += segments[port] {
			for _, p := range packettest.Take(r.pool, packet.RawIP, true, frame.Offloaded(segment)) {
				r.Enqueue(p, r.now)
			}
		}
	}
	var cuts float64
	for batch := range batches {
		for port := range segments {
			topUp(port)
		}
		previous := -1
		for range perBatch {
			p := r.next()
			port := int(p.Frame.Key.SrcPort)
			// In the first batch the flows are still sparse.
			if batch > 0 && previous >= 0 && port != previous {
				cuts += oneIf(queued[previous]%segments[previous] != 0)
			}
			queued[port]--
			sent[port]++
			previous = port
			r.pool.Release(p)
		}
		r.wait(time.Microsecond) // too short for any packet to be late
	}
	near(t, "the frames that were cut within a batch", cuts, 0, 0)
	for _, packets := range sent {
		near(t, "a flow's packets", packets, batches*perBatch/4, perBatch)
	}
}
