package qdisc

import (
	"strconv"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// tinPlan is one priority class of a DiffServ mode.
type tinPlan struct {
	name string
	// share is the part of the link within which the tin has priority over those before it.
	share float64
	// weight is what the tin may send in each turn on an unpaced link, where share has no meaning.
	weight Bytes
}

// diffservMode sorts packets into tins.
type diffservMode struct {
	name  string
	tins  []tinPlan
	tinOf [64]uint8
}

func newMode(name string, tins []tinPlan, usual uint8, exceptions map[uint8][]packet.DSCP) *diffservMode {
	m := &diffservMode{name: name, tins: tins}
	for dscp := range m.tinOf {
		m.tinOf[dscp] = usual
	}
	for tin, codes := range exceptions {
		for _, dscp := range codes {
			m.tinOf[dscp] = tin
		}
	}
	return m
}

// numbered returns the index of the tin with the given number, counted from 1 in
// the order that tc shows them. There bulk comes before best effort.
func (m *diffservMode) numbered(number int) int {
	if number <= 2 && len(m.tins) > 1 && m.tins[1] == bulkTin {
		return 2 - number
	}
	return number - 1
}

func eightTins() (tins []tinPlan) {
	plan := tinPlan{share: 1, weight: 256}
	for i := range 8 {
		plan.name = "tin" + strconv.Itoa(i)
		tins = append(tins, plan)
		// As in Linux, each tin has 7/8 of the share and weight of the one before.
		plan.share = plan.share * 7 / 8
		plan.weight = plan.weight * 7 / 8
	}
	return tins
}

// The shares, the weights and the DSCPs of each tin are those of Linux's cake.
var (
	bestEffortTin = tinPlan{name: "best_effort", share: 1, weight: 1024}
	bulkTin       = tinPlan{name: "bulk", share: 1.0 / 16, weight: 64}
	videoTin      = tinPlan{name: "video", share: 1.0 / 2, weight: 512}
	voiceTin      = tinPlan{name: "voice", share: 1.0 / 4, weight: 256}

	besteffort = newMode("besteffort", []tinPlan{bestEffortTin}, 0, nil)
	diffserv3  = newMode("diffserv3", []tinPlan{bestEffortTin, bulkTin, voiceTin}, 0, map[uint8][]packet.DSCP{
		1: {1, 8}, 2: {4, 44, 46, 48, 56},
	})
	diffserv4 = newMode("diffserv4", []tinPlan{bestEffortTin, bulkTin, videoTin, voiceTin}, 0, map[uint8][]packet.DSCP{
		1: {1, 8}, 2: {4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38}, 3: {32, 40, 44, 46, 48, 56},
	})
	diffserv8 = newMode("diffserv8", eightTins(), 2, map[uint8][]packet.DSCP{
		0: {1}, 1: {2, 8, 10, 12, 14}, 3: {24, 26, 28, 30, 34, 36, 38}, 4: {4, 18, 20, 22}, 5: {16}, 6: {32, 40, 44, 46}, 7: {48, 56},
	})
	precedence = func() *diffservMode {
		m := newMode("precedence", eightTins(), 0, nil)
		for dscp := range m.tinOf {
			m.tinOf[dscp] = uint8(dscp / 8)
		}
		return m
	}()
)

// Tin is one of cake's priority classes at one instant. Its counters start anew with the discipline.
type Tin struct {
	Name string
	// Threshold is the rate up to which the tin has priority.
	Threshold        Rate
	Target, Interval time.Duration
	Quantum          Bytes

	Received, Sent, Queued       Tally
	Dropped, Marked, DroppedACKs Packets
	// The delays are moving averages: of all packets, of the peaks and of the troughs.
	AverageDelay, PeakDelay, BaseDelay time.Duration
	// SparseFlows have no standing queue and BulkFlows have one. BLUE drops from UnresponsiveFlows.
	SparseFlows, BulkFlows, UnresponsiveFlows int
	// WayIndirect, WayMisses and WayCollisions count lookups in the flow table.
	WayIndirect, WayMisses, WayCollisions uint64
	LargestPacket                         Bytes
}

// tin is the live form of a Tin.
type tin struct {
	Tin
	plan tinPlan
	// mtuTime is how long a full-size packet takes at the threshold.
	mtuTime time.Duration
	pace    units.Pace
	// clock is when the tin is next within its threshold.
	clock   Time
	deficit Bytes
	// roundBytes is what one round of the bulk flows may send, or 0 for a quantum from each host.
	roundBytes Bytes
	// sentAt is when the tin's latest packet left.
	sentAt Time

	flows [standings]int
	// contenders counts the flows or hosts that wait for a turn.
	contenders int
}

const (
	// batchedRound is how long one round of the bulk flows lasts on a fast batched link. It is
	// a fifth of the usual target, yet long enough that a batch holds only one or two flows.
	batchedRound = time.Millisecond
	// fastestRound is the rate above which a round grows no more. It then holds four 64 kB frames.
	fastestRound = 2 * units.Gbit

	// quantaPerSecond sizes a tin's quantum as in Linux: what its threshold sends in 1/4096 s.
	quantaPerSecond = 4096
	// leastTinQuantum is Linux's lower bound on that quantum, in bytes.
	leastTinQuantum = 300
	// fullTinQuantum is Linux's upper bound on that quantum: a full Ethernet frame.
	fullTinQuantum = 1514
)

// tune stretches the target on slow links, where a single packet would exceed it.
func (t *tin) tune(line Line, rtt time.Duration) {
	t.Threshold = Unlimited
	t.Quantum = fullTinQuantum
	if line.Rate.Paced() {
		// The threshold is whole bytes per second, and at least one, since 0 would mean no limit.
		t.Threshold = max(line.Rate.Scale(t.plan.share)/8, 1) * 8
		t.Quantum = min(max(Bytes(t.Threshold/8/quantaPerSecond), leastTinQuantum), fullTinQuantum)
	}
	t.roundBytes = 0
	if line.Batched && t.Quantum == fullTinQuantum {
		t.roundBytes = min(t.Threshold, fastestRound).BytesIn(min(batchedRound, rtt/100))
	}
	t.pace = units.PaceOf(t.Threshold)
	t.mtuTime = t.pace.Cost(line.MTU)
	// As in Linux, the target is 5% of the round trip, but at least the time of one and a half packets.
	base := max(rtt/20, time.Microsecond)
	t.Target = max(base, t.mtuTime*3/2)
	t.Interval = max(rtt+t.Target-base, 2*t.Target)
}

func (t *tin) snapshot() Tin {
	t.SparseFlows = t.flows[sparse] + t.flows[waiting]
	t.BulkFlows = t.flows[bulk]
	return t.Tin
}

func (t *tin) active() bool { return t.contenders > 0 }

// receive counts a packet that is about to be stored.
func (t *tin) receive(p *packet.Packet, now Time) {
	if t.Queued.Packets == 0 {
		t.clock = max(t.clock, now)
	}
	t.Received.add(p.Len)
	t.Queued.add(p.Len)
	t.LargestPacket = max(t.LargestPacket, p.Len)
}

// send counts a packet that leaves.
func (t *tin) send(p *packet.Packet, now Time) {
	t.Queued.remove(p.Len)
	t.Sent.add(p.Len)
	if p.Marked() {
		t.Marked++
	}
	t.charge(p.Wire, now)
	t.observe(now.Sub(p.Enqueued))
	t.sentAt = now
}

// charge spends the tin's allowance. Beyond its threshold it runs up no debt.
func (t *tin) charge(size Bytes, now Time) {
	if cost := t.pace.Cost(size); t.clock < now {
		t.clock = t.clock.Add(cost)
	} else {
		t.clock = max(t.clock, now.Add(cost))
	}
}

func (t *tin) observe(sojourn time.Duration) {
	// The weights of the moving averages are Linux's, written as shifts.
	const (
		quick = 2 // 1/4
		slow  = 8 // 1/256
	)
	t.AverageDelay += (sojourn - t.AverageDelay) >> slow
	peak, base := slow, slow
	if sojourn > t.PeakDelay {
		peak = quick
	}
	if sojourn < t.BaseDelay {
		base = quick
	}
	t.PeakDelay += (sojourn - t.PeakDelay) >> peak
	t.BaseDelay += (sojourn - t.BaseDelay) >> base
}
