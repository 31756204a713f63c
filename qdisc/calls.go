package qdisc

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Calls have host queues of their own beside the discipline, which are served before it.

const (
	// callsRatio gives calls three quarters of a full link.
	callsRatio = 3
	// callsBurst is how long calls that have stayed within that may have the whole link, as for a picture's packets.
	callsBurst = 10 * time.Millisecond
	// largestPicture is the least burst, in packets. On a slow link a picture takes longer than callsBurst,
	// and a call takes other packets between its own for congestion.
	largestPicture = 16
	// callsRTT gives a call's queue a target of 15 ms. A call slows down by itself when
	// its delay grows, while a drop freezes its picture, so drops should come late.
	callsRTT = 300 * time.Millisecond
	// callsMemory holds about 900 full-size packets: several full pictures of the largest stream.
	callsMemory = 2 * units.MiB
)

// CallsTin is the name of the last of [Stats.Tins], where calls go first.
const CallsTin = "calls"

var callsMode = newMode("calls", []tinPlan{{name: CallsTin, share: 1, weight: bestEffortTin.weight}}, 0, nil)

// newCallQueues takes over from cake the words that say what is right for the line.
func newCallQueues(q *Queue) *hostQueues {
	settings := cakeSettings{rtt: callsRTT, mode: callsMode, memoryLimit: callsMemory}
	if own, isCake := q.spec.settings.(*cakeSettings); isCake {
		settings.rtt = max(settings.rtt, own.rtt)
		settings.ingress = own.ingress
		settings.wash = own.wash
	}
	return newHostQueues(&settings, q)
}

func newCallsPreference(line Line) preference {
	return newPreference(callsRatio, callsBurstOn(line), line)
}

func callsBurstOn(line Line) Bytes {
	return max(min(line.Rate, units.MaxRate).BytesIn(callsBurst), largestPicture*line.MTU)
}

// isCall reports whether p belongs among the queue's calls.
func (q *Queue) isCall(p *packet.Packet) bool { return p.Frame.Call && q.calls != nil }

// callsWait reports whether the queue holds a call's packet apart from the others.
func (q *Queue) callsWait() bool { return q.calls != nil && q.calls.Packets > 0 }

// othersWait reports whether the queue holds any other packet.
func (q *Queue) othersWait() bool {
	return q.discipline.backlog().Packets+q.multicast.Packets+q.control.Packets > 0
}

// dequeueCallsFirst returns the next packet of the calls or of the discipline.
func (q *Queue) dequeueCallsFirst(now Time) *packet.Packet {
	if q.callsFirst.prefers() {
		if p := q.dequeueCall(now); p != nil {
			return p
		}
	}
	charged := q.charged
	if p := q.discipline.dequeue(now); p != nil {
		q.callsFirst.chargeRest(withDrops(p.Wire, q.charged-charged))
		return p
	}
	return q.dequeueCall(now)
}

func (q *Queue) dequeueCall(now Time) *packet.Packet {
	if q.calls.Packets == 0 {
		return nil
	}
	charged := q.charged
	p := q.calls.dequeue(now)
	if p != nil {
		q.callsFirst.chargePreferred(withDrops(p.Wire, q.charged-charged))
	}
	return p
}
