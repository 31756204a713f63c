package autorate

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/autorate/probe"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

var (
	home6            = netip.MustParseAddr("2001:db8:ffff::1")
	router4, router6 = netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:fffe::1")
)

// addressing gives a host its address.
type addressing func(id byte) netip.Addr

func ipv4(id byte) netip.Addr { return netip.AddrFrom4([4]byte{203, 0, 0, id}) }

// ipv6 gives each host a /64 of its own.
func ipv6(id byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 7: id, 15: 1})
}

func nat64(id byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0, 0x64, 0xff, 0x9b, 12: 203, 15: id})
}

// providersNAT64 has a prefix that looks like any other /64.
func providersNAT64(id byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0x64, 12: 203, 15: id})
}

// remote is a host beyond the line.
type remote struct {
	id      byte
	address netip.Addr
	traffic traffic
	// distance is added to both ways, and farther to its downloads' way.
	distance time.Duration
	farther  func(time.Duration) time.Duration
	// clock gives its timestamps' time, which they count in ticks.
	clock  func(time.Duration) time.Duration
	tick   time.Duration
	origin uint32
	// spoil, if not nil, changes the timestamp in the answer to a probe.
	spoil func(*world, uint32) uint32
	// ackDelay holds back its acknowledgements. mute is set if its streams have none.
	ackDelay func() time.Duration
	mute     bool
	// ignores is the kinds of probe that it does not answer.
	ignores []probe.Kind
	// narrows has, by packet.Direction, a bottleneck on its own path, or nil.
	narrows [2]*narrow
}

// narrow is a plain queue beyond the line, or a policer.
type narrow struct {
	rate    units.Rate
	polices bool
	freeAt  units.Time
}

// skewed is a clock that is wrong by so many parts in a million.
func skewed(parts float64) func(time.Duration) time.Duration {
	return func(t time.Duration) time.Duration { return t + time.Duration(float64(t)*parts/1e6) }
}

func honest(id byte) *remote {
	return &remote{
		id: id, address: ipv4(id), clock: skewed(100), tick: ms,
		farther:  func(time.Duration) time.Duration { return 0 },
		ackDelay: func() time.Duration { return 0 },
	}
}

func (r *remote) stamp(elapsed time.Duration) uint32 {
	return r.origin + uint32(r.clock(elapsed)/r.tick)
}

// travel takes a packet between a host and the line, or loses it at the host's own bottleneck.
func (w *world) travel(r *remote, d packet.Direction, size units.Bytes, done func()) {
	const longestQueue = 200 * ms
	leaves := w.now
	if n := r.narrows[d]; n != nil {
		if n.freeAt.Sub(w.now) > longestQueue {
			return
		}
		n.freeAt = max(n.freeAt, w.now).Add(n.rate.TimeFor(size))
		if !n.polices {
			leaves = n.freeAt
		}
	}
	if d == packet.Download {
		leaves = leaves.Add(r.farther(w.elapsed()))
	}
	w.events.push(leaves.Add(oneWay+r.distance), done)
}

// sentProbe is one packet of aqmd's own.
type sentProbe struct {
	at   units.Time
	host byte
	size units.Bytes
}

// sendProbe takes a probe over the line, and its answer back. gopacket reads the one and makes the other.
func (w *world) sendProbe(frame []byte) {
	var h packet.Headers
	h.Parse(packet.RawIP, frame)
	host := w.hosts[h.Key.Dst.IP()]
	w.probes = append(w.probes, sentProbe{w.now, host.id, units.Bytes(len(frame))})
	cross := w.cross
	if _, isEcho := h.Echo(frame); isEcho && w.icmpSkips {
		cross = func(_ packet.Direction, _ units.Bytes, done func()) { done() }
	}
	bringBack := func(answer []byte) {
		cross(packet.Download, units.Bytes(len(answer)), func() { w.sample(packet.Download, answer) })
	}
	cross(packet.Upload, units.Bytes(len(frame)), func() {
		const mostHops = 8
		switch hops := h.HopLimit(frame); {
		case hops == 1 && w.router != nil:
			w.router.expire(w, h.Key.Src.IP(), frame, bringBack)
		case hops > mostHops:
			w.travel(host, packet.Upload, units.Bytes(len(frame)), func() {
				if kind, answer := host.answer(w, h.Key.Src.IP(), frame); answer != nil && !slices.Contains(host.ignores, kind) {
					w.travel(host, packet.Download, units.Bytes(len(answer)), func() { bringBack(answer) })
				}
			})
		}
	})
}

func (r *remote) answer(w *world, home netip.Addr, request []byte) (probe.Kind, []byte) {
	first := layers.LayerTypeIPv6
	if home.Is4() {
		first = layers.LayerTypeIPv4
	}
	reply := packettest.Frame{Link: packet.RawIP}
	address := func(from, to uint16) {
		reply.Src, reply.Dst = netip.AddrPortFrom(r.address, from), netip.AddrPortFrom(home, to)
	}
	decoded := gopacket.NewPacket(request, first, gopacket.NoCopy)
	switch l := decoded.Layers()[1].(type) {
	case *layers.TCP:
		if !l.SYN {
			return probe.Handshake, nil
		}
		address(uint16(l.DstPort), uint16(l.SrcPort))
		stamp := r.stamp(w.elapsed())
		if r.spoil != nil {
			stamp = r.spoil(w, stamp)
		}
		stamps := binary.BigEndian.AppendUint64(nil, uint64(stamp)<<32)
		reply.TCP = &layers.TCP{SYN: true, ACK: true, Ack: l.Seq + 1, Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: stamps}}}
		return probe.Handshake, reply.Bytes()
	case *layers.UDP:
		address(uint16(l.DstPort), uint16(l.SrcPort))
		const idsAt, idsLen = 5, 18
		reply.Payload = slices.Concat([]byte{0x80, 0, 0, 0, 0}, l.Payload[idsAt:][:idsLen], []byte{0, 0, 0, 1})
		return probe.Version, reply.Bytes()
	}
	return probe.Echo, icmp(r.address, home, layers.ICMPv4TypeEchoReply, layers.ICMPv6TypeEchoReply, decoded.NetworkLayer().LayerPayload()[4:])
}

// icmp returns a message of one of two types, with all that follows the checksum.
func icmp(from, to netip.Addr, type4, type6 uint8, rest []byte) []byte {
	if from.Is4() {
		ip := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolICMPv4, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
		return packettest.Encode(ip, gopacket.Payload(append([]byte{type4, 0, 0, 0}, rest...)))
	}
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	return packettest.Encode(ip, gopacket.Payload(append([]byte{type6, 0, 0, 0}, rest...)))
}

// router is the provider's first. Like Linux, it sends one error a second after a burst of six.
type router struct {
	// busy, if not nil, is how long it takes to answer.
	busy   func() time.Duration
	paidAt units.Time
}

func (r *router) expire(w *world, home netip.Addr, request []byte, bringBack func([]byte)) {
	const burst, roundTrip = 6, 10 * ms
	if r.paidAt.Sub(w.now) > (burst-1)*second {
		return
	}
	r.paidAt = max(r.paidAt, w.now).Add(second)
	from := router6
	if home.Is4() {
		from = router4
	}
	wait := roundTrip
	if r.busy != nil {
		wait += r.busy()
	}
	answer := icmp(from, home, layers.ICMPv4TypeTimeExceeded, layers.ICMPv6TypeTimeExceeded, append(make([]byte, 4), request...))
	w.after(wait, func() { bringBack(answer) })
}
