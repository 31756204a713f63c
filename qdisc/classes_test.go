package qdisc

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

func hostClass(host byte, minMbit, maxMbit Rate) Class {
	address := netip.AddrFrom4([4]byte{10, 0, 0, host})
	return Class{
		Name: address.String(), Match: Match{Hosts: []netip.Prefix{netip.PrefixFrom(address, 32)}},
		Min: minMbit * units.Mbit, Max: maxMbit * units.Mbit, Qdisc: mustParse("pfifo"),
	}
}

func TestClassShares(t *testing.T) {
	for name, c := range map[string]struct {
		classes []Class
		hosts   []byte
		want    []float64
	}{
		"equal":                    {[]Class{hostClass(1, 0, 0), hostClass(2, 0, 0)}, []byte{1, 2, 9}, []float64{3.33, 3.33, 3.33}},
		"a cap leaves more":        {[]Class{hostClass(1, 0, 2)}, []byte{1, 9}, []float64{2, 8}},
		"a cap holds alone":        {[]Class{hostClass(1, 0, 2)}, []byte{1}, []float64{2}},
		"min and half of the rest": {[]Class{hostClass(1, 8, 0)}, []byte{1, 9}, []float64{9, 1}},
		"an unused min":            {[]Class{hostClass(1, 8, 0)}, []byte{9}, []float64{10}},
		"min equal to max":         {[]Class{hostClass(1, 7, 7), hostClass(2, 1, 0)}, []byte{1, 2, 9}, []float64{7, 2, 1}},
	} {
		var flows []flow
		for _, host := range c.hosts {
			flows = append(flows, flow{host: host})
		}
		r := newRigOf(mustParse("pfifo").WithClasses(c.classes), tenMbit)
		for i, got := range r.share(flows...) {
			near(t, name+": Mbit/s", got, c.want[i], 0.05)
		}
		stats := r.Stats(r.now)
		sent := Tally{}
		for _, class := range stats.Classes {
			sent = sent.Plus(class.Sent)
		}
		if sent != stats.Sent {
			t.Errorf("%s: the classes sent %+v, and the link %+v", name, sent, stats.Sent)
		}
	}
}

func TestTheFirstMatchWins(t *testing.T) {
	both := hostClass(1, 0, 0)
	dscp := Class{Name: "voice", Match: Match{DSCPs: []packet.DSCP{46}}, Qdisc: mustParse("pfifo")}
	both.Ports = []PortRange{{80, 90}}
	for f, want := range map[flow]int{{host: 1, port: 80, class: 46 << 2}: 0, {host: 1, port: 91, class: 46 << 2}: 1, {host: 2, port: 80}: 2} {
		r := newRigOf(mustParse("pfifo").WithClasses([]Class{both, dscp}), tenMbit)
		r.fill(f, 1, 100)
		if r.Stats(r.now).Classes[want].Queued.Packets != 1 {
			t.Errorf("%+v is not in class %d", f, want)
		}
	}
}

func TestControlFramesGetThroughEveryFullDiscipline(t *testing.T) {
	arp := packettest.Ethernet(packet.MAC{}, layers.EthernetTypeARP, make([]byte, 28))
	dhcp := packettest.Frame{Src: netip.MustParseAddrPort("0.0.0.0:68"), Dst: netip.MustParseAddrPort("255.255.255.255:67")}.Bytes()
	for _, name := range Names() {
		if name == "tbf" {
			name += " burst 10k limit 10k"
		}
		for _, classes := range [][]Class{nil, {hostClass(0, 10, 0)}} {
			r := newRigOf(mustParse(name).WithClasses(classes), tenMbit)
			r.fill(flow{}, 11_000, 1500)
			// A flood of one kind gets only its allowance, and leaves the other kinds theirs.
			for range 500 {
				r.Enqueue(r.pool.Captured(packet.Ethernet, arp, 0), r.now)
			}
			r.Enqueue(r.pool.Captured(packet.Ethernet, dhcp, 0), r.now)
			ahead := 0
			for r.next().Frame.Control == packet.ARP {
				ahead++
			}
			if ahead != 20 || r.counters.Sent != (Tally{21, 21 * 42}) {
				t.Errorf("%s: %d ARP frames went first, and then not DHCP: %+v", name, ahead, r.counters.Sent)
			}
		}
	}
}

func TestBulkCannotStarveBestEffortInASqueezedClass(t *testing.T) {
	const cs1 = 8<<2 | 2
	r := newRigOf(mustParse("cake").WithClasses([]Class{hostClass(1, 9, 0)}), tenMbit)
	if got := r.share(flow{host: 1}, flow{host: 9, port: 1, class: cs1}, flow{host: 9, port: 2, class: 2}); got[2] < 10*got[1] {
		t.Errorf("bulk has %.2f Mbit/s, and best effort %.2f", got[1], got[2])
	}
}
