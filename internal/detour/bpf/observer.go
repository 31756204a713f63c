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
	RingBytes   = 512 << 10
	MarkHold    = 250 * time.Millisecond
	VersionBits = 32
)

const ringsMap = "aqmd_rings"

// ObserverMaps is the maps that both directions share.
type ObserverMaps struct {
	mappedSet
	// Observer is no longer shared after Close.
	Observer *Observer
	// Rings holds the one ring that samples are written to.
	Rings *ebpf.Map
	// Exempt has RemotePrefix keys, and Exempted an ExemptCounters for each direction and CPU.
	Exempt, Exempted *ebpf.Map
}

// NewObserverMaps returns empty maps, without a ring.
func NewObserverMaps() (*ObserverMaps, error) {
	set, err := newMappedSet(observerSection, ringsMap, "aqmd_exempt", "aqmd_exempted", "aqmd_marks", "aqmd_parsed")
	if err != nil {
		return nil, err
	}
	return &ObserverMaps{
		mappedSet: set, Observer: (*Observer)(set.start()),
		Rings: set.all[ringsMap], Exempt: set.all["aqmd_exempt"], Exempted: set.all["aqmd_exempted"],
	}, nil
}

// Close frees the maps, once no program uses them.
func (m *ObserverMaps) Close() error {
	m.Observer = new(Observer)
	return m.close()
}

// NewRing returns a ring buffer for ObserverMaps.Rings.
func NewRing() (*ebpf.Map, error) {
	all, err := objects()
	if err != nil {
		return nil, err
	}
	spec := all.Maps[ringsMap].InnerMap.Copy()
	spec.Name = "aqmd_samples"
	return newMap(spec)
}

// Observer is the memory that the programs and an observer both see.
type Observer struct {
	Answers   AnswerPattern
	AnyExempt atomic.Uint32
	AnyMarked atomic.Uint32
	_         [48]byte
	Limits    [2]SampleLimits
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

// Sample is a record in the ring.
type Sample struct {
	Time     packet.Time
	Length   uint32
	VLAN     VLANTag
	Download bool
	RawIP    bool
	Headroom [6]byte
	Start    [SampleBytes]byte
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
