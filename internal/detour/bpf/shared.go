package bpf

import (
	"errors"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/cpu"

	"aqmd/packet"
)

// This is Go's view of shared.h, which explains each constant and field. A test holds the two against each other.

// The constants of a port.
const (
	ArrivalSlots     = 4096
	ArrivalWindow    = ArrivalSlots - 256
	DepartureSlots   = 2048
	DepartureSeqAt   = 10
	ReceiptSlots     = 256
	ReceiptBytes     = 96
	SmallFrame       = 1000
	KeyValid         = 1 << 16
	KeyReturnedShift = 17
	StampMask        = 0xf
	StampTypeShift   = 1
	MaskedAt         = 12
	MaskedFlag       = 0x80
)

// PortMaps is the maps of one port.
type PortMaps struct {
	mappedSet
	// Shared must not be used after Close.
	Shared *Shared
	// Device holds the device's index, and Counters a Counters for each round and CPU.
	Device, Counters *ebpf.Map
	Wakeups          *Wakeups
}

// NewPortMaps returns maps that are all zero.
func NewPortMaps() (*PortMaps, error) {
	set, err := newMappedSet(sharedSection, "aqmd_sequencer", "aqmd_device", "aqmd_counters", "aqmd_drafts", "aqmd_wakeups")
	if err != nil {
		return nil, err
	}
	wakeups, err := mapWakeups(set.all["aqmd_wakeups"])
	if err != nil {
		return nil, errors.Join(err, set.close())
	}
	return &PortMaps{
		mappedSet: set, Shared: (*Shared)(set.start()),
		Device: set.all["aqmd_device"], Counters: set.all["aqmd_counters"], Wakeups: wakeups,
	}, nil
}

// Close frees the maps, once no program uses them.
func (m *PortMaps) Close() error { return errors.Join(m.Wakeups.unmap(), m.close()) }

// Shared is the memory that the programs and the port both see.
type Shared struct {
	Lease            SharedTime
	Round            atomic.Uint32
	Budgeted         atomic.Uint32
	Budget           atomic.Int32
	PoliceTimePerKiB atomic.Uint32
	PoliceFreeAt     packet.Time
	Steered          atomic.Uint32
	_                [28]byte

	Latest          atomic.Uint32
	Returned        atomic.Uint32
	ReceiptsWritten atomic.Uint32
	SmallArrived    atomic.Uint32
	WakeWanted      atomic.Uint32
	_               [44]byte

	Consumed atomic.Uint32
	_        [60]byte

	Permit     Permit
	Receipts   [ReceiptSlots]Receipt
	Arrivals   [ArrivalSlots]Arrival
	Departures [DepartureSlots]Departure
}

// SharedTime is a time on the kernel's clock, which a program may read while it is written.
type SharedTime struct{ nanoseconds int64 }

// Store writes the time. On a 32-bit processor a 64-bit atomic may take a lock, so there it writes the
// halves, the low one first. While time only moves on, a reader in between sees one that is too early.
func (t *SharedTime) Store(to packet.Time) {
	if bits.UintSize == 64 {
		atomic.StoreInt64(&t.nanoseconds, int64(to))
		return
	}
	halves := (*[2]atomic.Uint32)(unsafe.Pointer(t))
	low, high := &halves[0], &halves[1]
	if cpu.IsBigEndian {
		low, high = high, low
	}
	low.Store(uint32(to))
	high.Store(uint32(to >> 32))
}

// VLANTag is a tag that the kernel keeps beside a frame.
type VLANTag struct {
	Type    [2]byte
	Control uint16
}

// Arrival is the metadata of a frame on its way to the port.
type Arrival struct {
	Mark       packet.Mark
	Priority   packet.Priority
	Hash       packet.Hash
	Time       uint32
	Length     uint32
	VLAN       VLANTag
	PacketType uint8
	Round      uint8
	Local      bool
	Padded     bool
	Masked     uint8
	UploadDSCP packet.DSCP
}

// Departure is the metadata of a frame that the port has written.
type Departure struct {
	Mark      packet.Mark
	Priority  packet.Priority
	Hash      packet.Hash
	Displaced [2]byte
	Stamp     uint8
	Routed    bool
}

// Permit is a packet.Permit for the kernel.
type Permit struct {
	Key           atomic.Uint32
	ReceiptsTaken atomic.Uint32
	Until         SharedTime
	FreeAt        SharedTime
	Credit        atomic.Uint32
	TimePerKiB    atomic.Uint32
	Overhead      atomic.Uint32
	LeastSize     atomic.Uint32
	OwnMarks      atomic.Uint32
	_             [20]byte
}

// Receipt is what the kernel notes of a frame that takes the shortcut.
type Receipt struct {
	Time       packet.Time
	Length     uint32
	Mark       packet.Mark
	Priority   packet.Priority
	Hash       packet.Hash
	VLAN       VLANTag
	Local      bool
	UploadDSCP packet.DSCP
	_          [2]byte
	Start      [ReceiptBytes]byte
}

// Count is a number of frames, which wraps.
type Count uint32

// Counters is the kernel's side of the audit.
type Counters struct {
	Diverted      Count
	ExtraSegments Count
	Overflowed    Count
	Returned      Count
}
