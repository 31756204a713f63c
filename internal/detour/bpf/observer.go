package bpf

import (
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"aqmd/packet"
)

// This is Go's view of observer.h, which explains each constant and field. A test holds the two against each other.

// The constants of an observer.
const (
	FlowGap     = time.Millisecond
	FlowSlots   = 64
	ProbeLength = 77
	SampleBytes = 136
	RingBytes   = 256 << 10
	MarkHold    = 250 * time.Millisecond
	VersionBits = 32

	GreetingSpan      = 8 << 10
	GreetingBytes     = GreetingSpan + 104
	GreetingRingBytes = 1 << 20
)

const (
	ringsMap     = "aqmd_rings"
	greetingsMap = "aqmd_greetings"
)

// ObserverMaps is the maps that both directions share.
type ObserverMaps struct {
	mappedSet
	// Observer is no longer shared after Close.
	Observer *Observer
	// Samples and Greetings each hold the one ring that those are written to.
	Samples, Greetings RingHolder
	// Exempt has RemotePrefix keys, and Exempted an ExemptCounters for each direction and CPU.
	Exempt, Exempted *ebpf.Map
}

// NewObserverMaps returns empty maps, without rings.
func NewObserverMaps() (*ObserverMaps, error) {
	set, err := newMappedSet(observerSection, ringsMap, "aqmd_exempt", "aqmd_exempted", "aqmd_marks", "aqmd_parsed",
		greetingsMap, "aqmd_greeting", "aqmd_openings")
	if err != nil {
		return nil, err
	}
	return &ObserverMaps{
		mappedSet: set, Observer: (*Observer)(set.start()),
		Samples:   RingHolder{set.all[ringsMap], ringsMap},
		Greetings: RingHolder{set.all[greetingsMap], greetingsMap},
		Exempt:    set.all["aqmd_exempt"], Exempted: set.all["aqmd_exempted"],
	}, nil
}

// Close frees the maps, once no program uses them.
func (m *ObserverMaps) Close() error {
	m.Observer = new(Observer)
	return m.close()
}

// RingHolder is the place where the programs find a ring buffer.
type RingHolder struct {
	holder *ebpf.Map
	name   string
}

// NewRing returns a ring that fits the holder.
func (h RingHolder) NewRing() (*ebpf.Map, error) {
	all, err := objects()
	if err != nil {
		return nil, err
	}
	spec := all.Maps[h.name].InnerMap.Copy()
	spec.Name = h.name
	return newMap(spec)
}

// Hold has the programs write to ring. None writes to the ring before it once that has returned.
func (h RingHolder) Hold(ring *ebpf.Map) error { return h.holder.Put(uint32(0), ring) }

// Release leaves the programs without a ring.
func (h RingHolder) Release() error { return h.holder.Delete(uint32(0)) }

// Observer is the memory that the programs and an observer both see.
type Observer struct {
	Answers        AnswerPattern
	AnyExempt      atomic.Uint32
	AnyMarked      atomic.Uint32
	WantsGreetings atomic.Uint32
	_              [44]byte
	Limits         [2]SampleLimits
}

// AnswerPattern is what the answers to probes are known by. The port and the cookie are in network order.
type AnswerPattern struct {
	Port   [2]byte
	Cookie [2]byte
	IPAt   uint32
}

// SampleLimits is one direction's limits on sampling.
type SampleLimits struct {
	Any   packet.Time
	Probe packet.Time
	Flow  [FlowSlots]packet.Time
}

// Sample is a record in the ring of samples.
type Sample struct {
	Time     packet.Time
	Length   uint32
	VLAN     VLANTag
	Download bool
	RawIP    bool
	Headroom [6]byte
	Start    [SampleBytes]byte
}

// Greeting is a record in the ring of greetings, which ends where its packet does.
type Greeting struct {
	Download bool
	_        [7]byte
	Packet   [GreetingBytes]byte
}

// RemotePrefix is a key of the exempt prefixes.
type RemotePrefix struct {
	Bits    uint32
	Version uint32
	Address [16]byte
}

// ExemptCounters counts a direction's exempt traffic.
type ExemptCounters struct {
	Packets int64
	Bytes   packet.Bytes
}
