package qdisc

import (
	"cmp"
	"net/netip"
	"testing"
	"time"

	"go4.org/netipx"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// source sends packets of one size evenly, by turns in each of its flows.
type source struct {
	host      byte
	server    byte
	flows     int
	firstPort uint16
	size      Bytes
	rate      Rate
	class     packet.TrafficClass
	unsure    bool
	call      bool
	// group, if set, is where it sends to.
	group netip.AddrPort

	next       Time
	count      int
	sent, lost Bytes
	longest    time.Duration
}

func (s *source) throughput(length time.Duration) float64 { return units.RateOf(s.sent, length).Mbps() }

func (s *source) packet(r *rig) *packet.Packet {
	s.count++
	if s.group.IsValid() {
		frame := packettest.Frame{Link: packet.RawIP, Src: netip.AddrPortFrom(s.group.Addr().Prev(), 1), Dst: s.group}
		return r.pool.Captured(packet.RawIP, frame.Bytes(), s.size)
	}
	return r.packet(flow{host: s.host, port: s.firstPort + uint16(s.count%s.flows), class: s.class, server: s.server}, s.size)
}

// play runs sources against a link, which like a download's pays for what the discipline charges. It counts after a second.
func play(spec Spec, rate Rate, length time.Duration, sources ...*source) *rig {
	r := newRigOf(spec, Line{Rate: rate, MTU: 1500})
	start, free := r.now.Add(time.Second), r.now
	r.env.Charge = func(size Bytes) { free = free.Add(rate.TimeFor(size)) }
	r.Replace(spec, r.env.Line, r.now)
	r.onDrop = func(p *packet.Packet) {
		if r.now >= start {
			sources[p.Frame.Tag].lost += p.Len
		}
	}
	for i, s := range sources {
		s.next = r.now.Add(time.Duration(i) * 37 * time.Microsecond)
	}
	for ; r.now < start.Add(length); r.wait(50 * time.Microsecond) {
		for i, s := range sources {
			for ; s.next <= r.now; s.next = s.next.Add(s.rate.TimeFor(s.size)) {
				p := s.packet(r)
				p.Frame.Tag, p.Frame.Inside.Unsure = uint64(i), s.unsure
				p.Frame.Call = s.call
				r.Enqueue(p, r.now)
			}
		}
		for free <= r.now {
			p := r.next()
			if p == nil {
				free = r.now
				break
			}
			free = free.Add(rate.TimeFor(p.Len))
			if s := sources[p.Frame.Tag]; r.now >= start {
				s.sent += p.Len
				s.longest = max(s.longest, r.now.Sub(p.Enqueued))
			}
			r.pool.Release(p)
		}
	}
	return r
}

func TestAHostWithThousandsOfFlowsCrowdsOutNobody(t *testing.T) {
	const length = 5 * time.Second
	for _, flows := range []int{1, 100, 2000, 20_000} {
		for _, size := range []Bytes{100, 1500} {
			crowd := &source{host: 1, flows: flows, size: size, rate: 50 * units.Mbit}
			download := &source{host: 2, flows: 1, size: 1500, rate: 19 * units.Mbit}
			ping := &source{host: 2, flows: 1, firstPort: 9, size: 84, rate: 60 * units.Kbit}
			play(mustParse("cake ingress").WithHostQueues(), 40*units.Mbit, length, crowd, download, ping)
			if download.lost+ping.lost > 0 || ping.longest > ms || crowd.throughput(length) < 13 {
				t.Errorf("%d flows of %v: the crowd has %.1f Mbit/s; the other host has %.1f, and its ping waits %v",
					flows, size, crowd.throughput(length), download.throughput(length), ping.longest)
			}
		}
	}
}

func TestAHostGainsNothingByPacingSmallPackets(t *testing.T) {
	const length = 2 * time.Second
	for _, flows := range []int{1, 500} {
		sources := []*source{{host: 1, flows: flows, size: 200, rate: 8 * units.Mbit}}
		for host := range byte(9) {
			sources = append(sources, &source{host: 2 + host, flows: 1, size: 1500, rate: 3 * units.Mbit})
		}
		play(Spec{}.WithHostQueues(), 20*units.Mbit, length, sources...)
		near(t, "its Mbit/s", sources[0].throughput(length), 2, 0.1)
	}
}

func TestFlowsThatAreNotLookedUpAreNoSecondHost(t *testing.T) {
	const length = 2 * time.Second
	known := &source{host: 1, flows: 1, size: 1500, rate: 20 * units.Mbit}
	unknown := &source{host: 2, flows: 500, size: 1500, rate: 20 * units.Mbit, unsure: true}
	play(Spec{}.WithHostQueues(), 18*units.Mbit, length, known, unknown)
	near(t, "their Mbit/s", unknown.throughput(length), 2, 0.1)
}

func TestHostsShareEquallyHoweverManyTheirFlows(t *testing.T) {
	const length = 5 * time.Second
	sources := []*source{
		{host: 1, flows: 1, size: 1500, rate: 15 * units.Mbit},
		{host: 2, flows: 8, size: 600, rate: 15 * units.Mbit},
		{host: 3, flows: 3000, size: 1500, rate: 15 * units.Mbit},
	}
	play(Spec{}.WithHostQueues(), 30*units.Mbit, length, sources...)
	for _, s := range sources {
		near(t, "a host's Mbit/s", s.throughput(length), 10, 0.2)
	}
}

func TestAHostSharesBetweenItsServersBeforeItsFlows(t *testing.T) {
	const length = 3 * time.Second
	for _, flows := range []int{1, 8, 100, 1000} {
		for _, words := range []string{"cake", "cake ingress"} {
			film := &source{host: 1, server: 1, flows: 1, size: 1500, rate: 11 * units.Mbit}
			ping := &source{host: 1, server: 2, flows: 1, firstPort: 9000, size: 84, rate: 60 * units.Kbit}
			store := &source{host: 1, server: 2, flows: flows, size: 1000, rate: 14 * units.Mbit}
			mirror := &source{host: 1, server: 3, flows: flows, size: 1000, rate: 14 * units.Mbit}
			play(mustParse(words).WithHostQueues(), 36*units.Mbit, length, film, ping, store, mirror)
			if film.throughput(length) < 0.99*min(film.rate.Mbps(), store.throughput(length)) || ping.lost > 0 || ping.longest > 2*ms {
				t.Errorf("%s, %d flows to each other server: the film has %.1f Mbit/s, and a ping waits %v", words, flows, film.throughput(length), ping.longest)
			}
		}
	}
}

func TestAVoiceDoesNotShareATurnWithTransfersToItsServer(t *testing.T) {
	const length = 10 * time.Second
	voice := &source{host: 1, server: 1, flows: 1, firstPort: 9000, size: 220, rate: 90 * units.Kbit}
	sources := []*source{voice}
	for server := range byte(4) {
		sources = append(sources, &source{host: 1, server: server + 1, flows: 2, size: 1500, rate: 200 * units.Kbit})
	}
	play(mustParse("cake").WithHostQueues(), 620*units.Kbit, length, sources...)
	if voice.lost > 0 || voice.longest > 100*ms {
		t.Errorf("the voice loses %d packets, and waits up to %v", voice.lost, voice.longest)
	}
}

func guests(each Rate) Spec {
	hosts := netipx.IPRangeFrom(netip.MustParseAddr("10.0.0.100"), netip.MustParseAddr("10.0.0.249"))
	return Spec{}.WithClasses([]Class{{Name: "guests", Match: Match{HostRanges: []netipx.IPRange{hosts}}, MaxEach: each}})
}

func TestEachOf150HostsGetsItsCapOrItsShare(t *testing.T) {
	const length, each = 2 * time.Second, 3 * units.Mbit
	for link, want := range map[Rate]float64{units.Gbit: 3, 460 * units.Mbit: 3, 150 * units.Mbit: 1} {
		var sources []*source
		for i := range 150 {
			sources = append(sources, &source{host: byte(100 + i), flows: 1 + i%7, size: Bytes(1500 - i%3*400), rate: 4 * units.Mbit})
		}
		play(guests(each), link, length, sources...)
		for _, s := range sources {
			near(t, "a guest's Mbit/s on "+link.String(), s.throughput(length), want, want/50)
		}
	}
}

func TestACappedHostHasManagedQueues(t *testing.T) {
	const length = 10 * time.Second
	bulk := &source{host: 100, flows: 2, size: 1500, rate: 3200 * units.Kbit}
	marked := &source{host: 100, flows: 1, size: 200, rate: 100 * units.Kbit, class: 46 << 2}
	outsider := &source{host: 1, flows: 1, size: 1500, rate: 20 * units.Mbit}
	r := play(guests(3*units.Mbit), 30*units.Mbit, length, bulk, marked, outsider)
	near(t, "the guest's Mbit/s in both tins", bulk.throughput(length)+marked.throughput(length), 3, 0.03)
	near(t, "the Mbit/s outside the class", outsider.throughput(length), 20, 0.1)
	if marked.lost > 0 || marked.longest > 10*ms || r.dropped[Sojourn] == 0 || bulk.longest > 200*ms {
		t.Errorf("its call waits %v and its download %v, with drops %v", marked.longest, bulk.longest, r.dropped)
	}
}

func TestForgedHostsAndFlowsCostBoundedMemory(t *testing.T) {
	for name, c := range map[string]struct {
		each         Rate
		size         Bytes
		hosts, flows int
	}{
		"hosts": {0, 1500, 1, 1}, "small packets": {0, 40, 1, 1}, "capped hosts": {units.MinRate, 1500, 3, 1},
		"flows": {0, 1500, 1 << 30, 1}, "flows of two packets": {units.Mbit, 200, 1 << 30, 2},
	} {
		r := newRigOf(Spec{}.WithHostQueues(), tenMbit)
		r.each, r.ceilings = c.each, newHostCeilings(c.each)
		r.Replace(Spec{}.WithHostQueues(), tenMbit, r.now)
		queues, _ := r.discipline.(*hostQueues)
		ceilings := func() int { return len(cmp.Or(r.ceilings, new(hostCeilings)).byHost) }
		for i := range 300_000 {
			p := r.packet(flow{}, c.size)
			p.Frame.Hashes = packet.Hashes{Flow: packet.Hash(i / c.flows), Device: packet.Hash(i / c.hosts), Dst: packet.Hash(i)}
			r.Enqueue(p, r.now)
			if i%4 == 0 {
				r.next()
			}
			r.wait(time.Microsecond)
		}
		most := int(queues.limit/memoryCost(c.size)) + mostIdleFlows + 2*mostListed
		if len(queues.flows) > most || len(queues.shares) > most || len(queues.servers.byKey) > most || ceilings() > most {
			t.Errorf("%s: %d flows and %d shares are kept", name, len(queues.flows), len(queues.shares))
		}

		// Once the flood has gone, so does its memory.
		r.Flush()
		for range 5000 {
			r.wait(time.Second)
			r.fill(flow{host: 1}, 1, 100)
			r.next()
		}
		if len(queues.flows) > 1 || len(queues.shares) > 1 || len(queues.servers.byKey) > 1 || ceilings() > 1 {
			t.Errorf("%s: %d flows and %d shares are left", name, len(queues.flows), len(queues.shares))
		}
	}
}

func TestAFlowThatMovesToItsHostKeepsItsOrder(t *testing.T) {
	r := newRigOf(Spec{}.WithHostQueues(), tenMbit)
	for i := range 20 {
		p := r.packet(flow{host: 1}, 1500)
		p.Frame.Tag, p.Frame.Hashes.Device = uint64(i), packet.Hash(i/10)
		r.Enqueue(p, r.now)
	}
	for i := range 20 {
		if got := r.next().Frame.Tag; got != uint64(i) {
			t.Fatalf("packet %d left in place of %d", got, i)
		}
	}
}

func TestMulticastIsServedFirstUpToHalfTheRate(t *testing.T) {
	const length = 5 * time.Second
	home := Spec{}.WithHostQueues().WithMulticastFirst()
	classes := []Class{{Name: "a", Match: Match{Hosts: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32")}}}}
	for _, group := range []string{"239.1.1.1:5000", "[ff3e::1]:5000"} {
		for name, c := range map[string]struct {
			spec             Spec
			tv, others, want Rate
		}{
			"within its half": {home, 12 * units.Mbit, 20 * units.Mbit, 12 * units.Mbit},
			"beside a class":  {home.WithClasses(classes), 12 * units.Mbit, 20 * units.Mbit, 12 * units.Mbit},
			"beyond its half": {home, 25 * units.Mbit, 20 * units.Mbit, 15 * units.Mbit},
			"on a free line":  {home, 25 * units.Mbit, units.Mbit, 25 * units.Mbit},
			"as a third host": {Spec{}.WithHostQueues(), 12 * units.Mbit, 20 * units.Mbit, 10 * units.Mbit},
		} {
			tv := &source{group: netip.MustParseAddrPort(group), size: 1344, rate: c.tv}
			play(c.spec, 30*units.Mbit, length, tv,
				&source{host: 1, flows: 1, size: 1500, rate: c.others}, &source{host: 2, flows: 1, size: 1500, rate: c.others})
			near(t, "the TV's Mbit/s "+name, tv.throughput(length), c.want.Mbps(), 0.1)
			if (tv.lost == 0) != (c.want == c.tv) {
				t.Errorf("%s: %v of the TV were lost", name, tv.lost)
			}
		}
	}
}
