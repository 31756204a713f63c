package health

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

func bypassed(i Interval) bool {
	const (
		// perPacket is what the WAN may count beyond a packet's length: padding, tags and a
		// checksum on a network card, and up to 47 bytes of header and padding on WireGuard.
		perPacket = 48
		// noise is what escapes around a restart, or is dropped by the card itself.
		noise = 20 * units.KiB
		// skewDivisor allows a twentieth, since the two counters are not read at one instant.
		skewDivisor = 20
	)
	seen := i.Own.Plus(i.Exempt)
	if len(i.ProgramsAhead) > 0 && seen.Packets == 0 && i.Interface > 0 {
		return true // however light the traffic, none of it gets past them
	}
	explained := seen.Bytes + seen.Bytes/skewDivisor + perPacket*units.Bytes(seen.Packets) + noise
	return i.RingDrops == 0 && i.Interface > explained
}

func explainBypass(d packet.Direction, showing []Interval) string {
	around := median(showing, func(i Interval) units.Rate { return units.RateOf(i.Interface-i.Own.Bytes-i.Exempt.Bytes, i.Length) })
	cure := "turn off flow offload, and look for tc or XDP programs that run before it"
	if ahead := showing[len(showing)-1].ProgramsAhead; len(ahead) > 0 {
		cure = "the tcx program " + strings.Join(ahead, " or ") + " runs first, and must return TCX_NEXT for aqmd to see a packet"
	}
	return fmt.Sprintf("about %v of the %s goes around aqmd: %s", round(around), d, cure)
}

func cpuBound(i Interval) bool {
	const (
		// A loop that keeps up sleeps for more than the rest of the time.
		mostBusy = 0.9
		// The token bucket is exact to within the rest of the rate.
		leastCarried = 0.99
	)
	busy := float64(i.Busy) > mostBusy*float64(i.Length)
	fallsShort := i.Own.Packets > 0 && i.carried() < i.Rate.Scale(leastCarried)
	return i.RingDrops > 0 || busy && fallsShort || starved(i)
}

// starved finds a loop that may still make up the rate, but in bursts.
func starved(i Interval) bool {
	const mostStalled = 0.25 // more than ordinary work on a busy machine causes
	return i.Own.Packets > 0 && float64(i.Stalled) > mostStalled*float64(i.Length)
}

func explainCPU(d packet.Direction, showing []Interval) string {
	if !slices.ContainsFunc(showing, func(i Interval) bool { return !starved(i) }) {
		return fmt.Sprintf("the %s's packet loop often waits for the CPU, and its packets with it: "+
			"set realtime = true, lift any CPU quota, or give aqmd a core that is less busy", d)
	}
	return fmt.Sprintf("the CPU cannot keep up with the %s, at about %v: set a lower rate, keep offloads on, or give aqmd a core that is less busy",
		d, round(median(showing, Interval.carried)))
}

// standingQueue is more than the jitter of a healthy line.
const standingQueue = 15 * time.Millisecond

func limitedElsewhere(i Interval) bool {
	if !i.Rate.Paced() || i.Adjusting || !i.Own.Bulk() {
		return false
	}
	return i.PathQueue > standingQueue || i.PathQueue == 0 && len(i.SlowDevices) == 0 && contested(i)
}

// contested finds a full line where the traffic shows no delay: its flows trade shares,
// while their sum stands still below the rate. Flows that have room move on their own.
func contested(i Interval) bool {
	const (
		// leastShift is more than sampling makes of steady streams.
		leastShift = 0.005
		// mostChange is the error of a count over a second.
		mostChange = 0.02
		// From ownLimit of the rate, aqmd itself is what the flows share.
		ownLimit = 0.95
		// Traffic below lightLoad of the rate is more likely a call than a full line.
		lightLoad = 0.1
		// A full line pauses for no more than a time slot, or for pausePackets on a slow line.
		longestSlot  = 25 * time.Millisecond
		pausePackets = 4 * 1514
	)
	carried := i.carried()
	if carried < i.Rate.Scale(lightLoad) || carried > i.Rate.Scale(ownLimit) {
		return false
	}
	change := math.Abs(i.carriedBefore.Mbps()/carried.Mbps() - 1)
	unbroken := i.LongestPause < max(longestSlot, carried.TimeFor(pausePackets))
	return unbroken && change < mostChange && i.Shift > max(leastShift, change)
}

// margins is the share of the line to shape to. The download needs more room, since it is shaped after the line.
var margins = [2]float64{packet.Upload: 0.95, packet.Download: 0.9}

func explainBottleneck(d packet.Direction, showing []Interval) string {
	first, last := showing[0], showing[len(showing)-1]
	var carried units.Bytes
	var took time.Duration
	for _, i := range showing {
		carried += i.Carried
		took += i.Length
	}
	if d == packet.Upload {
		// What went into a growing queue has not crossed the line yet.
		took += max(last.PathQueue-first.PathQueue, 0)
	}
	line := round(units.RateOf(carried, took))
	if last.PathQueue == 0 && !slices.ContainsFunc(showing, func(i Interval) bool { return !i.OneDevice }) {
		return fmt.Sprintf("%s is set to %v, but one device's flows compete at about %v: "+
			"that may be its Wi-Fi or cable and not the line, so see what a second device adds", d, last.Rate, line)
	}
	finding := "the line queues"
	if last.PathQueue == 0 {
		finding = "its flows compete for something else, probably the line,"
	}
	text := fmt.Sprintf("%s is set to %v, but %s at about %v: try %s", d, last.Rate, finding, line, round(line.Scale(margins[d])).Word())
	confirmed := slices.ContainsFunc(showing, func(i Interval) bool { return !i.OneRemoteHost })
	if !confirmed {
		text += " (only one remote host shows this, so check first that it is not just a slow one)"
	}
	return text
}

func blind(i Interval) bool { return i.Blind != "" }

func explainBlindness(d packet.Direction, showing []Interval) string {
	return fmt.Sprintf("the %s's rate is auto, but %s", d, showing[len(showing)-1].Blind)
}

// LateAt returns the wait from which a light packet counts as late, in a queue that is drained at the given rate.
func LateAt(rate units.Rate, mtu units.Bytes) time.Duration {
	const (
		// longestWait is more than twice the target of any discipline, at its defaults.
		longestWait = 40 * time.Millisecond
		// packetsAhead is what even a light packet may have to wait for on a slow line.
		packetsAhead = 4
	)
	return max(longestWait, rate.TimeFor(packetsAhead*mtu))
}

func overloaded(i Interval) bool {
	// leastLate is far more than a discipline drops of a light flow while it is in control.
	const leastLate = 0.25
	return i.LateLight >= leastLate
}

// explainOverload names no host, since anyone who can reach the page may read it.
func explainOverload(d packet.Direction, _ []Interval) string {
	return fmt.Sprintf("the %s's queue is overloaded, and light flows wait in it: \"aqmd status\" names the host that fills it; "+
		"limit that host's connections, or keep it apart with the default qdisc or a class", d)
}

// NoticeableHarm is the share of a call's packets from which people notice that they are late or lost.
const NoticeableHarm = 0.005

func callSqueezed(i Interval) bool { return i.HarmedCall >= NoticeableHarm }

// explainSqueeze names no device, for the same reason.
func explainSqueeze(d packet.Direction, showing []Interval) string {
	cure := "calls want more than three quarters of the rate, or than a class's max or the other classes' min leave them: " +
		"\"aqmd status\" names the device; lower its call's quality, or change the class"
	if !showing[len(showing)-1].CallsFirst {
		cure = "calls do not go first, as with a qdisc of your own: set calls_first = true"
	}
	return fmt.Sprintf("aqmd drops or delays the %s of a call, since %s", d, cure)
}

// lossy leaves the loss of a line that is overfilled to BottleneckElsewhere, which has the cure.
func lossy(i Interval) bool {
	return i.Loss > 0 && i.PathQueue <= standingQueue && !limitedElsewhere(i)
}

func explainLoss(d packet.Direction, showing []Interval) string {
	return fmt.Sprintf("about %.1f%% of the %s is lost beyond aqmd, with several remote hosts alike: "+
		"unless the rate is above what the provider allows, check the modem and its cables, and tell the provider", 100*showing[len(showing)-1].Loss, d)
}
