package tun

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// A device carries only a frame's bytes. Its metadata waits in a slot of memory
// that the programs share with the port, and the frame carries the slot's ticket.

// ticket numbers a frame on its way to the port or from it. It wraps.
type ticket uint16

const (
	// arrivalSlots is twice the device's ring, so that the ring is what overflows first.
	arrivalSlots = 2 * ringFrames
	// arrivalWindow is how far tickets may run ahead of the reader. The margin is
	// for frames that two CPUs have queued in another order than they drew tickets.
	arrivalWindow = arrivalSlots - 256
	// departureSlots covers the kernel's backlog of 1000 frames. Without receive
	// packet steering on the device, one would do: a write runs the return program at once.
	departureSlots = 2048

	cacheLine = 64
)

// arrival is the metadata of a frame on its way to the port.
type arrival struct {
	mark     packet.Mark
	priority packet.Priority
	hash     packet.Hash
	// time is the low bits of the kernel's clock, and length the frame's as it went to the device, without tags.
	time, length uint32
	// vlanType is in network order, or 0 if the kernel held no VLAN tag beside the frame.
	vlanType    [2]byte
	vlanControl uint16
	packetType  uint8
	round       uint8
	local       uint8
	// padded is 1 if an Ethernet frame was given a second header.
	padded uint8
	// covered is 0, or coveredFlag and the byte that coverStaleOffset replaced.
	covered    uint8
	uploadDSCP packet.DSCP
}

// coveredFlag is a bit that no covered byte has.
const coveredFlag = 0x80

// departure is the metadata of a frame that the port has written.
type departure struct {
	mark     packet.Mark
	priority packet.Priority
	hash     packet.Hash
	// displaced is the frame's own bytes where its ticket stands.
	displaced [2]byte
	// stamp is the low bits of the frame's tc_index: see returnStamp.
	stamp uint8
	// routed is 1 if the kernel must look up the frame's route again.
	routed uint8
}

// shared is the memory that the programs and the port both see.
type shared struct {
	// lease is the time on the kernel's clock until which frames are detoured.
	lease atomic.Int64
	// round is 0 or 1, and says which set of counts a frame goes in.
	round atomic.Uint32
	// While rationed is 1, only ration more frames are detoured.
	rationed atomic.Uint32
	ration   atomic.Int32
	// policeCost is the nanoseconds that a KiB takes at the rate, or 0 for no limit.
	policeCost atomic.Uint32
	// policeClock is when the line is next free for packets that are let by. Only the kernel uses it.
	policeClock int64
	_           [cacheLine - 32]byte

	// issued is the latest ticket of an arrival, and consumed the latest that the port has read.
	// Each has a cache line of its own, since different CPUs write them.
	issued atomic.Uint32
	// returned and receipted are copies of the dispenser's counts.
	returned, receipted atomic.Uint32
	_                   [cacheLine - 12]byte
	consumed            atomic.Uint32
	_                   [cacheLine - 4]byte

	permit   permit
	receipts [receiptSlots]receipt

	arrivals   [arrivalSlots]arrival
	departures [departureSlots]departure
}

// Offsets for the programs.
const (
	sharedLease       = int16(unsafe.Offsetof(shared{}.lease))
	sharedRound       = int16(unsafe.Offsetof(shared{}.round))
	sharedRationed    = int16(unsafe.Offsetof(shared{}.rationed))
	sharedRation      = int16(unsafe.Offsetof(shared{}.ration))
	sharedPoliceCost  = int16(unsafe.Offsetof(shared{}.policeCost))
	sharedPoliceClock = int16(unsafe.Offsetof(shared{}.policeClock))
	sharedIssued      = int16(unsafe.Offsetof(shared{}.issued))
	sharedReturned    = int16(unsafe.Offsetof(shared{}.returned))
	sharedReceipted   = int16(unsafe.Offsetof(shared{}.receipted))
	sharedPermit      = int16(unsafe.Offsetof(shared{}.permit))
	sharedConsumed    = int16(unsafe.Offsetof(shared{}.consumed))

	arrivalMark        = int16(unsafe.Offsetof(arrival{}.mark))
	arrivalPriority    = int16(unsafe.Offsetof(arrival{}.priority))
	arrivalHash        = int16(unsafe.Offsetof(arrival{}.hash))
	arrivalTime        = int16(unsafe.Offsetof(arrival{}.time))
	arrivalLength      = int16(unsafe.Offsetof(arrival{}.length))
	arrivalUploadDSCP  = int16(unsafe.Offsetof(arrival{}.uploadDSCP))
	arrivalVLANType    = int16(unsafe.Offsetof(arrival{}.vlanType))
	arrivalVLANControl = int16(unsafe.Offsetof(arrival{}.vlanControl))
	arrivalPacketType  = int16(unsafe.Offsetof(arrival{}.packetType))
	arrivalRound       = int16(unsafe.Offsetof(arrival{}.round))
	arrivalLocal       = int16(unsafe.Offsetof(arrival{}.local))
	arrivalPadded      = int16(unsafe.Offsetof(arrival{}.padded))
	arrivalCovered     = int16(unsafe.Offsetof(arrival{}.covered))

	departureMark      = int16(unsafe.Offsetof(departure{}.mark))
	departurePriority  = int16(unsafe.Offsetof(departure{}.priority))
	departureHash      = int16(unsafe.Offsetof(departure{}.hash))
	departureDisplaced = int16(unsafe.Offsetof(departure{}.displaced))
	departureStamp     = int16(unsafe.Offsetof(departure{}.stamp))
	departureRouted    = int16(unsafe.Offsetof(departure{}.routed))
)

// portMaps is the eBPF maps of one port.
type portMaps struct {
	// memory holds one shared, which mapped and shared are views of.
	memory *ebpf.Map
	mapped []byte
	shared *shared
	// device holds the device's index, for as long as the device exists.
	device *ebpf.Map
	// dispenser holds one dispenser. A map with a lock cannot be mapped into memory.
	dispenser *ebpf.Map
	// drafts holds a receipt for each CPU, to be filled in before the lock is taken.
	drafts *ebpf.Map
	// counts holds a kernelCounts for each round and CPU.
	counts *ebpf.Map
}

func newPortMaps() (*portMaps, error) {
	m := new(portMaps)
	if err := m.create(); err != nil {
		return nil, errors.Join(err, m.close())
	}
	return m, nil
}

func (m *portMaps) create() (err error) {
	const sharedSize, countsSize = uint32(unsafe.Sizeof(shared{})), uint32(unsafe.Sizeof(kernelCounts{}))

	for target, spec := range map[**ebpf.Map]ebpf.MapSpec{
		&m.memory:    {Name: "aqmd_shared", Type: ebpf.Array, MaxEntries: 1, ValueSize: sharedSize, Flags: unix.BPF_F_MMAPABLE},
		&m.device:    {Name: "aqmd_device", Type: ebpf.DevMap, MaxEntries: 1, ValueSize: 4},
		&m.dispenser: dispenserSpec(),
		&m.drafts:    {Name: "aqmd_drafts", Type: ebpf.PerCPUArray, MaxEntries: 1, ValueSize: uint32(receiptSize)},
		&m.counts:    {Name: "aqmd_counts", Type: ebpf.PerCPUArray, MaxEntries: 2, ValueSize: countsSize},
	} {
		spec.KeySize = 4
		*target, err = newMap(&spec)
		if err != nil {
			return err
		}
	}
	m.mapped, err = unix.Mmap(m.memory.FD(), 0, int(sharedSize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("share memory with the eBPF programs: %w", err)
	}
	m.shared = (*shared)(unsafe.Pointer(&m.mapped[0]))
	return nil
}

func (m *portMaps) close() error {
	err := errors.Join(m.memory.Close(), m.device.Close(), m.dispenser.Close(), m.drafts.Close(), m.counts.Close())
	if m.mapped != nil {
		err = errors.Join(err, unix.Munmap(m.mapped))
	}
	return err
}

// sharedAddress points a register at the shared memory.
func (m *portMaps) sharedAddress(to asm.Register) asm.Instruction {
	return asm.LoadMapValue(to, m.memory.FD(), 0)
}

// arrivalAddress points a register at the slot of the ticket in R1.
func (m *portMaps) arrivalAddress(to asm.Register) code {
	return m.slotAddress(to, unsafe.Offsetof(shared{}.arrivals), arrivalSlots, unsafe.Sizeof(arrival{}))
}

// departureAddress points a register at the slot of the ticket in R1.
func (m *portMaps) departureAddress(to asm.Register) code {
	return m.slotAddress(to, unsafe.Offsetof(shared{}.departures), departureSlots, unsafe.Sizeof(departure{}))
}

func (m *portMaps) slotAddress(to asm.Register, first uintptr, slots int32, size uintptr) code {
	return code{
		asm.And.Imm(asm.R1, slots-1),
		asm.Mul.Imm(asm.R1, int32(size)),
		asm.LoadMapValue(to, m.memory.FD(), uint32(first)),
		asm.Add.Reg(to, asm.R1),
	}
}
