package qdisc

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

func TestCakeTunesByRate(t *testing.T) {
	for _, c := range []struct {
		words                     string
		line                      Line
		quantum, target, interval float64
	}{
		{"cake besteffort", Line{Rate: units.Mbit, MTU: 1514}, 300, 18.2, 113.2},
		{"cake besteffort", Line{Rate: 10 * units.Mbit, MTU: 1514}, 305, 5, 100},
		{"cake besteffort", Line{Rate: 100 * units.Mbit, MTU: 1514}, 1514, 5, 100},
		// What real cake reported; those figures imply 22 bytes of link header.
		{"cake besteffort rtt 30ms", Line{Rate: 831 * units.Kbit, MTU: 1522}, 300, 22.0, 50.5},
	} {
		r := newRig(c.words, Line{Rate: Unlimited, MTU: c.line.MTU})
		r.SetRate(c.line.Rate)
		tin := r.Stats(r.now).Tins[0]
		near(t, "the quantum", float64(tin.Quantum), c.quantum, 0)
		near(t, "the target", units.Milliseconds(tin.Target), c.target, 0.05)
		near(t, "the interval", units.Milliseconds(tin.Interval), c.interval, 0.05)
	}
	thresholds := map[string]float64{}
	for _, tin := range newRig("cake diffserv4", Line{Rate: 250 * units.Mbit, MTU: 1514}).Stats(0).Tins {
		thresholds[tin.Name] = tin.Threshold.Mbps()
	}
	for name, want := range map[string]float64{"bulk": 15.625, "best_effort": 250, "video": 125, "voice": 62.5} {
		near(t, name, thresholds[name], want, 0)
	}
	for rate, want := range map[Rate]float64{units.Mbit: 4 << 20, 200 * units.Mbit: 10e6, Unlimited: 15_503_360} {
		near(t, "the memory limit", newRig("cake", Line{Rate: rate, MTU: 1514}).reading(MemoryLimit), want, 0)
	}
}

func TestCakeIsolationModes(t *testing.T) {
	for _, flowsOfOther := range []int{4, 16, 300} {
		flows := []flow{{host: 1, class: 2}}
		for port := range flowsOfOther {
			flows = append(flows, flow{host: 2, port: uint16(port), class: 2})
		}
		perFlow := 10 / float64(len(flows))
		// All flows have one destination.
		for mode, want := range map[string]float64{
			"dual-srchost": 5, "srchost": 5, "hosts": 5,
			"flows": perFlow, "dual-dsthost": perFlow, "triple-isolate": perFlow, "dsthost": perFlow, "flowblind": perFlow,
		} {
			near(t, mode+": the lone flow's Mbit/s", newRig("cake "+mode, tenMbit).share(flows...)[0], want, 0.2)
		}
	}
}

func TestCakeTinShares(t *testing.T) {
	const cs1, ef = 8<<2 | 2, 46<<2 | 2
	flows := []flow{{port: 1, class: 2}, {port: 2, class: cs1}, {port: 3, class: ef}}
	for rate, want := range map[Rate][]float64{tenMbit.Rate: {6.875, 0.625, 2.5}, Unlimited: {10240.0 / 1344, 640.0 / 1344, 2560.0 / 1344}} {
		for i, got := range newRig("cake", Line{Rate: rate, MTU: 1500}).share(flows...) {
			near(t, "a tin's Mbit/s", got, want[i], 0.15)
		}
	}
	for mode, want := range map[string]int{"precedence": 4, "diffserv8": 3, "diffserv4": 2, "diffserv3": 0, "besteffort": 0} {
		const af41 = 34<<2 | 1
		r := newRig("cake wash "+mode, tenMbit)
		r.fill(flow{class: af41}, 1, 100)
		got := slices.IndexFunc(r.Stats(r.now).Tins, func(t Tin) bool { return t.Queued.Packets == 1 })
		if class := r.next().TrafficClass(); got != want || class != 1 {
			t.Errorf("%s: AF41 went to tin %d, want %d, and left as %#x", mode, got, want, class)
		}
	}
}

func TestIngressModeChargesForDrops(t *testing.T) {
	for words, charges := range map[string]bool{"cake memlimit 20000 ingress": true, "cake memlimit 20000": false} {
		r := newRig(words, tenMbit)
		charged := Bytes(0)
		r.env.Charge = func(n Bytes) { charged += n }
		r.fill(flow{}, 100, 1000)
		if dropped := r.counters.AllDropped().Bytes; dropped == 0 || (charged == dropped) != charges {
			t.Errorf("%s: %d bytes dropped, %d charged", words, dropped, charged)
		}
	}
}

func TestACKFilter(t *testing.T) {
	ack := func(number uint32, change ...func(*layers.TCP)) packettest.Frame {
		tcp := &layers.TCP{ACK: true, Ack: number}
		for _, apply := range change {
			apply(tcp)
		}
		return packettest.Frame{Link: packet.RawIP, TCP: tcp}
	}
	option := func(kind layers.TCPOptionKind, values ...uint32) func(*layers.TCP) {
		return func(tcp *layers.TCP) {
			var data []byte
			for _, v := range values {
				data = binary.BigEndian.AppendUint32(data, v)
			}
			tcp.Options = append(tcp.Options, layers.TCPOption{OptionType: kind, OptionData: data})
		}
	}
	const sack, stamp, mptcp = 5, 8, 99
	ece := func(tcp *layers.TCP) { tcp.ECE = true }
	data := ack(10)
	data.Payload = []byte("x")
	type frames = []packettest.Frame
	for name, c := range map[string]struct {
		arrivals            frames
		careful, aggressive int
	}{
		"two":                   {frames{ack(10), ack(20)}, 0, 1},
		"five":                  {frames{ack(10), ack(20), ack(30), ack(40), ack(50)}, 3, 4},
		"across the wrap":       {frames{ack(1<<32 - 10), ack(5)}, 0, 1},
		"duplicates":            {frames{ack(10), ack(10), ack(10)}, 0, 0},
		"payload":               {frames{data, ack(20)}, 0, 0},
		"FIN":                   {frames{ack(10, func(tcp *layers.TCP) { tcp.FIN = true }), ack(20)}, 0, 0},
		"a change of ECE":       {frames{ack(10, ece), ack(20), ack(30)}, 0, 1},
		"growing SACK":          {frames{ack(10, option(sack, 20, 30)), ack(10, option(sack, 20, 40))}, 0, 1},
		"another SACK":          {frames{ack(10, option(sack, 20, 30)), ack(10, option(sack, 40, 90))}, 0, 0},
		"D-SACK":                {frames{ack(10, option(sack, 2, 5)), ack(20, option(sack, 2, 5))}, 0, 0},
		"a later timestamp":     {frames{ack(10, option(stamp, 9, 9)), ack(20, option(stamp, 8, 9))}, 0, 0},
		"an earlier timestamp":  {frames{ack(10, option(stamp, 8, 9)), ack(20, option(stamp, 9, 9))}, 0, 1},
		"an option of no known": {frames{ack(10, option(mptcp, 1)), ack(20)}, 0, 0},
	} {
		for words, want := range map[string]int{"cake": 0, "cake ack-filter": c.careful, "cake ack-filter-aggressive": c.aggressive} {
			r := newRig(words, tenMbit)
			for _, f := range c.arrivals {
				r.Enqueue(packettest.Take(r.pool, f.Link, false, f.Bytes())[0], r.now)
				r.wait(time.Microsecond)
			}
			left := 0
			for r.next() != nil {
				left++
			}
			if got := r.dropped[RedundantACK]; got != want || left != len(c.arrivals)-want {
				t.Errorf("%s, %s: %d removed and %d sent, want %d removed", name, words, got, left, want)
			}
		}
	}
}

func TestBatchingLengthensTurnsAndKeepsShares(t *testing.T) {
	r := newRig("cake dual-srchost", Line{Rate: units.Gbit, MTU: 1500, Batched: true})
	flows := []flow{{host: 1}, {host: 2, port: 1}, {host: 2, port: 2}, {host: 2, port: 3}}
	for _, f := range flows {
		r.fill(f, 1500, 1500)
	}
	var lone, turns float64
	var previous packet.Key
	for range 2000 {
		key := r.next().Frame.Key
		lone += oneIf(key.SrcPort == 0)
		turns += oneIf(key != previous)
		previous = key
		r.wait(12 * time.Microsecond)
	}
	near(t, "the lone flow's packets", lone, 1000, 50)
	near(t, "the turns in 24 ms", turns, 4*24, 12)
	r.fill(flow{host: 3}, 1, 100)
	if r.next().Len != 100 {
		t.Error("a sparse flow had to wait for a turn to end")
	}
}

func TestABatchIsFinishedByOneFlowAndKeepsShares(t *testing.T) {
	const batches, perBatch = 1200, 2 // what leaves in a tick at 100 Mbit/s
	r := newRig("cake dual-srchost", Line{Rate: 100 * units.Mbit, MTU: 1500, Batched: true})
	for _, f := range []flow{{host: 1}, {host: 2, port: 1}, {host: 2, port: 2}, {host: 2, port: 3}} {
		r.fill(f, 500, 1500)
	}
	var lone, mixed float64
	for batch := range batches {
		first, second := r.next().Frame.Key, r.next().Frame.Key
		r.fill(flow{host: first.Src[15], port: uint16(first.SrcPort)}, 1, 1500)
		r.fill(flow{host: second.Src[15], port: uint16(second.SrcPort)}, 1, 1500)
		r.wait(ms / 1000) // too short for any packet to be late
		lone += oneIf(first.SrcPort == 0) + oneIf(second.SrcPort == 0)
		mixed += oneIf(batch > 10 && first != second)
	}
	near(t, "the lone flow's packets", lone, batches*perBatch/2, 10)
	near(t, "the batches of two flows", mixed, 0, 0)
}

func TestAFirewallMarkPicksTheTin(t *testing.T) {
	const expedited = 46 << 2
	for _, c := range []struct {
		words string
		mark  packet.Mark
		want  string
	}{
		{"cake diffserv4 fwmark 0xf00", 0x1ff, "bulk"},
		{"cake diffserv4 fwmark 0xf00", 0x200, "best_effort"},
		{"cake diffserv4 fwmark 0xf00", 0x7300, "video"},
		{"cake diffserv4 fwmark 0xf00", 0x500, "voice"}, // no such tin, so the DSCP decides
		{"cake diffserv4 fwmark 0xf00", 0x001, "voice"},
		{"cake diffserv4", 1, "voice"},
		{"cake diffserv8 fwmark 0xff", 1, "tin0"},
		{"cake precedence fwmark 0xf0000000", 0x80000000, "tin7"},
		{"cake besteffort fwmark 0xff", 1, "best_effort"},
	} {
		r := newRig(c.words, tenMbit)
		p := r.packet(flow{class: expedited}, 100)
		p.Frame.Metadata.Mark = c.mark
		r.Enqueue(p, r.now)
		for _, tin := range r.Stats(r.now).Tins {
			if got := tin.Queued.Packets == 1; got != (tin.Name == c.want) {
				t.Errorf("%s, mark %#x: %s holds %d packets, want it in %s", c.words, c.mark, tin.Name, tin.Queued.Packets, c.want)
			}
		}
	}
}
