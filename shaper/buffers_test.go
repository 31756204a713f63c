package shaper

import (
	"net/netip"
	"testing"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// refusals notes the hosts whose packets are dropped.
type refusals map[packet.Addr]int

func (refusals) Locate(*packet.Frame, *packet.Hasher, Time) {}
func (refusals) Sent(*packet.Packet, Time)                  {}
func (r refusals) Dropped(p *packet.Packet)                 { r[p.Frame.Key.Src]++ }

func frameFrom(host netip.Addr, port uint16, payload int) []byte {
	return packettest.Frame{Link: packet.RawIP, Src: netip.AddrPortFrom(host, port), Payload: make([]byte, payload)}.Offloaded(1400)
}

// No discipline here reaches its own limit, so every drop is for memory.
func TestAtTheBoundOnlyTheHostsThatFillItLose(t *testing.T) {
	const bound = units.MiB
	flooders := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}
	modest := netip.MustParseAddr("192.0.2.9")
	for _, words := range []string{"cake interplanetary memlimit 64mb", "fq_codel target 10s", "pfifo limit 10000"} {
		dropped := refusals{}
		p := NewPump(PumpSettings{Settings: settings(words, 100*units.Mbit), Buffers: bound, Locator: dropped}, packettest.Random(1), 0)
		port := new(fakePort)
		p.Attach(port, 0)
		for i := range 600 {
			for _, host := range flooders {
				port.waiting = append(port.waiting, frameFrom(host, uint16(i), 15_000))
			}
			if i%20 == 0 {
				port.waiting = append(port.waiting, frameFrom(modest, 1, 1200))
			}
			p.Turn(Time(i) * Time(ms))
			if held := p.pool.Held(); held > bound {
				t.Fatalf("%s holds %v", words, held)
			}
		}
		refused := p.Stats(0).Dropped[qdisc.BeforeEnqueue][qdisc.NoBuffer].Packets
		if lost := dropped[packet.AddrOf(modest)]; lost > 0 || refused < 10_000 {
			t.Errorf("%s: %d packets were refused, and the modest host lost %d", words, refused, lost)
		}
	}
}
