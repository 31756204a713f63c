package inside

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

var (
	public = netip.MustParseAddr("198.51.100.2")
	tablet = netip.MustParseAddr("192.168.1.40")
)

type rig struct {
	*Cache
	pool *packet.Pool
	now  units.Time
}

func newRig() *rig {
	return &rig{Cache: NewCaches()[packet.Upload], pool: packettest.NewPool(), now: 1}
}

func (r *rig) locate(frame []byte) *packet.Packet {
	p := r.pool.Captured(packet.RawIP, frame, 1000)
	r.Locate(p.Frame, r.pool.Hasher(), r.now)
	return p
}

func from(port uint16) []byte {
	return packettest.Frame{Link: packet.RawIP, Src: netip.AddrPortFrom(public, port)}.Bytes()
}

// answerAll plays a resolver for which every connection is the tablet's.
func (r *rig) answerAll() {
	for len(r.questions) > 0 {
		r.answers <- answer{question: <-r.questions, inside: packet.Inside{Addr: packet.AddrOf(tablet)}, found: true}
	}
}

func TestAFlowMovesOnlyOnceItsQueueIsEmpty(t *testing.T) {
	r := newRig()
	first := r.locate(from(1))
	r.answerAll()
	second := r.locate(from(1))
	if first.Frame.Inside.Addr.IP() != public || second.Frame.Inside.Addr.IP() != public {
		t.Error("it moved while a packet was held")
	}
	r.pool.Release(first)
	r.pool.Release(second)
	if f := r.locate(from(1)).Frame; f.Inside.Addr.IP() != tablet || f.Hashes.SrcBeforeNAT == f.Hashes.Src || len(r.questions) > 0 {
		t.Errorf("the inside host is %v", f.Inside.Addr.IP())
	}
}

func TestAFloodThatNeverPausesMovesWithoutReordering(t *testing.T) {
	r := newRig()
	fifo, err := qdisc.Parse("pfifo")
	if err != nil {
		t.Fatal(err)
	}
	class := qdisc.Class{Name: "tablet", Match: qdisc.Match{Hosts: []netip.Prefix{netip.PrefixFrom(tablet, 32)}}, Qdisc: fifo}
	queue := qdisc.New(fifo.WithClasses([]qdisc.Class{class}), qdisc.Env{
		Line: qdisc.Line{Rate: units.Mbit, MTU: 1500}, Dropped: func(p *packet.Packet, _ qdisc.Reason) { r.pool.Release(p) },
	}, r.now)
	var last uint64
	for tag := range uint64(400) {
		p := r.locate(from(1))
		p.Frame.Tag = tag + 1
		queue.Enqueue(p, r.now)
		r.answerAll()
		r.now = r.now.Add(time.Millisecond)
		if tag%2 == 1 {
			p := queue.Dequeue(r.now)
			if p.Frame.Tag < last {
				t.Fatalf("packet %d left after %d", p.Frame.Tag, last)
			}
			last = p.Frame.Tag
			r.pool.Release(p)
		}
	}
	if stats := queue.Stats(r.now); stats.Classes[0].Received.Packets < 340 || stats.Check() != nil {
		t.Errorf("only %d packets reached the class; %v", stats.Classes[0].Received.Packets, stats.Check())
	}
}

func TestFragmentsFollowTheirFirst(t *testing.T) {
	r := newRig()
	fragment := func(flags layers.IPv4Flag, offset uint16) netip.Addr {
		ip := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, Flags: flags, FragOffset: offset, SrcIP: public.AsSlice(), DstIP: []byte{203, 0, 113, 2}}
		p := r.locate(packettest.Encode(ip, gopacket.Payload("8 bytes.")))
		defer r.pool.Release(p)
		return p.Frame.Inside.Addr.IP()
	}
	fragment(layers.IPv4MoreFragments, 0)
	if q := <-r.questions; q.key.SrcPort == 0 {
		t.Error("the question has no ports")
	} else {
		r.questions <- q
	}
	r.answerAll()
	if got := fragment(0, 1); got != tablet {
		t.Errorf("the later fragment is from %v", got)
	}
}

func TestAFloodOfFlowsNeitherBlocksNorAllocates(t *testing.T) {
	r := newRig()
	frame := from(0)
	port := 0
	allocations := testing.AllocsPerRun(60_000, func() {
		port++
		frame[20], frame[21] = byte(port>>8), byte(port)
		r.pool.Release(r.locate(frame))
	})
	if allocations != 0 || len(r.questions) != backlog {
		t.Errorf("%v allocations a packet, %d questions", allocations, len(r.questions))
	}
}
