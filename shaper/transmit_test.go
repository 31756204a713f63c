package shaper

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// offloadedFrame returns a frame of so many packets of 1500 bytes.
func offloadedFrame(port uint16, segments int) []byte {
	const segment = 1460
	return packettest.Frame{
		Link: packet.RawIP, Src: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), port),
		TCP: &layers.TCP{ACK: true}, Payload: make([]byte, segments*segment),
	}.Offloaded(segment)
}

// offloadedUpload is one flow that keeps a backlog of offloaded frames, for 200 ms.
type offloadedUpload struct {
	rate units.Rate
	turn BulkTurn
	// port is the flow's, which tells whether it is a call. With small set, a small frame comes in each turn.
	port  uint16
	small bool
}

// uploadOutcome is what became of an offloadedUpload.
type uploadOutcome struct {
	turns int
	// cutTurns counts those that ended within a frame.
	cutTurns int
	// furthestAhead is the most sending time by which a turn has run ahead of the rate, and largestBurst the most that one has sent.
	furthestAhead time.Duration
	largestBurst  units.Bytes
}

func (u offloadedUpload) run() (o uploadOutcome) {
	const segments = 30
	frame := offloadedFrame(u.port, segments)
	s := PumpSettings{Settings: settings("fq_codel target 1s interval 10s", u.rate), Locator: calls{}, BulkTurn: u.turn}
	s.IdleCredit = 0
	p := NewPump(s, packettest.Random(1), 0)
	port := new(joiningPort)
	p.Attach(port, 0)
	for port.now < Time(200*ms) {
		for len(port.waiting) < 5 && p.link.queue.Backlog().Packets < 10*segments {
			port.arrive(frame)
		}
		port.small = u.small
		before := p.counts.SentWire
		next := p.Turn(port.now)
		o.turns++
		if p.link.queue.Backlog().Packets%segments != 0 {
			o.cutTurns++
		}
		o.largestBurst = max(o.largestBurst, p.counts.SentWire-before)
		o.furthestAhead = max(o.furthestAhead, u.rate.TimeFor(p.counts.SentWire)-port.now.Sub(0))
		port.now = next
	}
	return o
}

var quietTurn = BulkTurn{Length: ms / 2, QuietLength: ms}

func TestAQuietTurnFinishesItsFrameAndTheNextWaitsForThat(t *testing.T) {
	o := offloadedUpload{rate: units.Gbit, turn: quietTurn}.run()
	// 1 ms ends within the third frame, and three frames take 1.08 ms.
	if o.cutTurns > 0 || o.turns > 190 || o.largestBurst != 3*30*1500 {
		t.Errorf("got %+v", o)
	}
}

func TestATurnRunsAheadOfTheRateOnlyWhileQuietAndOnlySoFar(t *testing.T) {
	for name, c := range map[string]struct {
		offloadedUpload
		mostAhead time.Duration // beyond the packet that is leaving
	}{
		"quiet":                 {offloadedUpload{rate: units.Gbit, turn: quietTurn}, quietTurn.Length},
		"quiet, on a slow line": {offloadedUpload{rate: 100 * units.Mbit, turn: quietTurn}, quietTurn.Length},
		"beside small frames":   {offloadedUpload{rate: units.Gbit, turn: quietTurn, small: true}, 0},
		"in a call":             {offloadedUpload{rate: units.Gbit, turn: quietTurn, port: callFlow}, 0},
		"without a quiet turn":  {offloadedUpload{rate: units.Gbit, turn: BulkTurn{Length: ms / 2}}, 0},
	} {
		o := c.run()
		if ahead := o.furthestAhead - c.rate.TimeFor(1500); ahead > c.mostAhead || ahead < -time.Microsecond {
			t.Errorf("%s, a turn runs up to %v ahead", name, ahead)
		}
	}
}

func TestAFrameThatTakesLongIsNotHurried(t *testing.T) {
	// A frame takes 3.6 ms, so only every third or fourth turn is near the end of one.
	o := offloadedUpload{rate: 100 * units.Mbit, turn: quietTurn}.run()
	if o.turns < 165 || o.cutTurns < o.turns/2 {
		t.Errorf("got %+v", o)
	}
}

func TestAFrameThatWaitsForItsCapHoldsUpNoOther(t *testing.T) {
	s := PumpSettings{Settings: settings("cake", units.Gbit), BulkTurn: quietTurn}
	s.IdleCredit = 0
	capped := qdisc.Match{Protocols: []packet.Protocol{packet.TCP}}
	s.Qdisc = s.Qdisc.WithClasses([]qdisc.Class{{Name: "capped", Match: capped, Max: 30 * units.Mbit, Qdisc: s.Qdisc}})
	p := NewPump(s, packettest.Random(1), 0)
	port := new(joiningPort)
	p.Attach(port, 0)
	port.arrive(offloadedFrame(1, 40))
	for next := p.Turn(0); p.link.queue.Backlog().Packets > 10; next = p.Turn(port.now) {
		// The loop comes late, so that it finds the line free again while the cap is not.
		port.now = next.Add(100 * time.Microsecond)
	}
	before := p.counts.SentWire
	port.arrive(packettest.Frame{Link: packet.RawIP, Payload: make([]byte, 1472)}.Offloaded(1472))
	p.Turn(port.now)
	if sent := p.counts.SentWire - before; sent != 1500 || p.link.empty() {
		t.Errorf("%v have left at once, and %+v wait", sent, p.link.queue.Backlog())
	}
}
