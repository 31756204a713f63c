// Package quality says where traffic suffers: between the router and a device, in aqmd, on the line, or beyond.
//
// A [Judge] turns a second's evidence into findings. [Silence] notices a dead line, and [Hold] finds
// what a device's own Wi-Fi carries. The code is passive, and its memory is bounded.
package quality

import (
	"cmp"
	"net"
	"slices"
	"time"

	"aqmd/internal/quality/meter"
	"aqmd/packet"
)

// Device is one in the home, with all its addresses. It is known by its MAC, or else by its one address.
// The zero Device stands for the whole home.
type Device struct {
	MAC     packet.MAC
	Address packet.Addr
}

// Router is the machine that aqmd runs on, whichever addresses it has. No other device can send from its MAC.
var Router = Device{MAC: packet.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}

// HardwareAddress returns the MAC as text, or "" for a device without one.
func (d Device) HardwareAddress() string {
	if d.MAC == (packet.MAC{}) || d == Router {
		return ""
	}
	return net.HardwareAddr(d.MAC[:]).String()
}

func (d Device) String() string { return cmp.Or(d.HardwareAddress(), d.Address.IP().String()) }

// Symptom is a kind of trouble, at a place. The history stores these numbers, so they never change.
type Symptom uint8

// The symptoms. Of several at once, the first explains the most.
const (
	// LineDown is a WAN without a carrier, or one over which nothing comes back.
	LineDown Symptom = 1
	// ShaperFault is aqmd's being short of CPU, or losing packets on its detour.
	ShaperFault Symptom = 2
	// Squeezed is a device's calls or light flows waiting in aqmd's queue.
	Squeezed  Symptom = 3
	LineQueue Symptom = 4
	LineLoss  Symptom = 5
	// These three are between the router and a device.
	InsideQueue  Symptom = 6
	InsideLoss   Symptom = 7
	InsideJitter Symptom = 8
	// These four are on the way to some remote hosts, while others have none of it. Silence is a call's download that has stopped.
	FarLoss    Symptom = 9
	FarQueue   Symptom = 10
	FarJitter  Symptom = 11
	FarSilence Symptom = 12
	// These four are beyond aqmd, and nothing shows whether on the line or further.
	UnplacedLoss    Symptom = 13
	UnplacedQueue   Symptom = 14
	UnplacedJitter  Symptom = 15
	UnplacedSilence Symptom = 16
	// Capped is a device's getting all that a class allows it.
	Capped Symptom = 17
)

// LeastSeen is how long the line must have shown its delay, to be called well.
const LeastSeen = 2 * time.Second

// CountsFrom returns how long a symptom must last to be a cause. A shorter one comes and goes in any healthy home.
func (s Symptom) CountsFrom() time.Duration {
	if s == LineDown || s == FarSilence || s == UnplacedSilence {
		return time.Second // it has lasted for some seconds before it is found
	}
	return 4 * time.Second
}

// Cause is where trouble is.
type Cause string

// The causes.
const (
	CauseNone      Cause = "none"
	CauseInside    Cause = "inside"
	CauseShaper    Cause = "shaper"
	CauseLineQueue Cause = "line_queue"
	CauseLineLoss  Cause = "line_loss"
	CauseLineDown  Cause = "line_down"
	CauseFarEnd    Cause = "far_end"
	CauseUnknown   Cause = "unknown"
)

// Places lists the causes that are one.
func Places() []Cause {
	return []Cause{CauseInside, CauseShaper, CauseLineQueue, CauseLineLoss, CauseLineDown, CauseFarEnd}
}

// Cause returns where a symptom is.
func (s Symptom) Cause() Cause {
	switch s {
	case LineDown:
		return CauseLineDown
	case ShaperFault, Squeezed, Capped:
		return CauseShaper
	case LineQueue:
		return CauseLineQueue
	case LineLoss:
		return CauseLineLoss
	case InsideQueue, InsideLoss, InsideJitter:
		return CauseInside
	case FarLoss, FarQueue, FarJitter, FarSilence:
		return CauseFarEnd
	default:
		return CauseUnknown
	}
}

// Thresholds from which people notice.
const (
	// SlowInside is beyond what a busy but sound Wi-Fi adds by sending in bursts.
	SlowInside = 40 * time.Millisecond
	// longQueue ends grade A of the speed tests that measure delay under load.
	longQueue = 30 * time.Millisecond
	// badJitter is about what a call's receiver buffers.
	badJitter = 30 * time.Millisecond
	// badLoss is where a call begins to suffer.
	badLoss = 0.005
)

// Finding is a symptom in one second.
type Finding struct {
	Symptom   Symptom
	Direction packet.Direction
	// Device is zero for a symptom that all devices share.
	Device Device
	// One of these says how bad it is, if the symptom has a size.
	Delay time.Duration
	Loss  float64
}

// Figures is the line's quality in one second. Its arrays are indexed by packet.Direction.
type Figures struct {
	// Loss counts TCP's and calls' packets, and those that were lost beyond aqmd.
	Loss [2]meter.Count
	// Calls counts the calls' packets as they reached aqmd, and Jitter is that of the worst.
	Calls  [2]meter.Count
	Jitter [2]time.Duration
	// Queue is the mean beyond aqmd, and Wait that in it.
	Queue, Wait [2]time.Duration
}

// Plus returns the sums of the counts, and the longer of each delay.
func (f Figures) Plus(other Figures) Figures {
	for _, d := range packet.Directions {
		f.Loss[d] = f.Loss[d].Plus(other.Loss[d])
		f.Calls[d] = f.Calls[d].Plus(other.Calls[d])
		f.Jitter[d] = max(f.Jitter[d], other.Jitter[d])
		f.Queue[d] = max(f.Queue[d], other.Queue[d])
		f.Wait[d] = max(f.Wait[d], other.Wait[d])
	}
	return f
}

// Verdict is what a second has shown.
type Verdict struct {
	Findings []Finding
	// LineSeen is set if a queue or a loss on the line would have shown.
	LineSeen bool
	// Inside has the devices whose own network would have shown a queue, with the delay that it added.
	Inside map[Device]time.Duration
	Figures
}

func (v *Verdict) has(symptom Symptom) bool {
	return slices.ContainsFunc(v.Findings, func(f Finding) bool { return f.Symptom == symptom })
}
