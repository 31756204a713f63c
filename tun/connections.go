package tun

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// The programs read each packet's addresses and ports. By those they let exempt traffic
// by, and tell each download what DSCP the uploads of its connection have.

const (
	// markedConnections is how many connections with a DSCP are remembered. The one unused longest makes room.
	markedConnections = 4096
	// markHold is longer than the pauses between the packets of a call.
	markHold = 250 * time.Millisecond
	// mostExemptPrefixes has room for 256 ranges, each of the most prefixes that a range can need.
	mostExemptPrefixes = 1 << 16
	// versionBits is the start of an exempt prefix that tells IPv4 from IPv6.
	versionBits = 32
)

// farEnd is a key of the trie of exempt prefixes. An IPv4 address takes the first four bytes.
type farEnd struct {
	Bits    uint32
	Version uint32
	Address [16]byte
}

// connection is the same for an upload and its answers.
type connection struct {
	far               farEnd
	near              [16]byte
	farPort, nearPort [2]byte
	protocol          uint32
}

// connectionMarks is the DSCPs of a connection's uploads. Some programs mix them, as for sound and
// pictures. The downloads would then change tins all the time, and overtake each other.
// So they keep the held mark until it has not been seen for markHold, and only then take the latest.
type connectionMarks struct {
	heldUntil    int64
	held, latest uint32
}

// sighting is a CPU's room for the packet that it is looking at.
type sighting struct {
	// The program loads headers here: at most one of IPv6, and the first eight bytes of the next.
	_     [48]byte
	key   connection
	marks connectionMarks
}

// exemptCount is kept for each direction and CPU.
type exemptCount struct{ Packets, Bytes int64 }

// connections is the maps behind that.
type connections struct {
	sightings, marks, exempt, exemptCounts *ebpf.Map
	// anyExempt and anyMarked each hold one byte. They spare the programs the lookups that could find nothing.
	anyExempt, anyMarked *ebpf.Map
	// exempted is the keys of exempt.
	exempted map[farEnd]bool
}

func (c *connections) create() (err error) {
	const word = 4
	c.exempted = map[farEnd]bool{}
	for target, spec := range map[**ebpf.Map]ebpf.MapSpec{
		&c.sightings:    {Name: "aqmd_sightings", Type: ebpf.PerCPUArray, KeySize: word, ValueSize: uint32(unsafe.Sizeof(sighting{})), MaxEntries: 1},
		&c.anyExempt:    {Name: "aqmd_any_exempt", Type: ebpf.Array, KeySize: word, ValueSize: 1, MaxEntries: 1},
		&c.anyMarked:    {Name: "aqmd_any_marked", Type: ebpf.Array, KeySize: word, ValueSize: 1, MaxEntries: 1},
		&c.exemptCounts: {Name: "aqmd_exempted", Type: ebpf.PerCPUArray, KeySize: word, ValueSize: uint32(unsafe.Sizeof(exemptCount{})), MaxEntries: 2},
		&c.marks:        {Name: "aqmd_marks", Type: ebpf.LRUHash, KeySize: uint32(unsafe.Sizeof(connection{})), ValueSize: uint32(unsafe.Sizeof(connectionMarks{})), MaxEntries: markedConnections},
		&c.exempt: {
			Name: "aqmd_exempt", Type: ebpf.LPMTrie, KeySize: uint32(unsafe.Sizeof(farEnd{})), ValueSize: 1,
			MaxEntries: mostExemptPrefixes, Flags: unix.BPF_F_NO_PREALLOC,
		},
	} {
		*target, err = newMap(&spec)
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *connections) close() error {
	return errors.Join(c.sightings.Close(), c.marks.Close(), c.exempt.Close(), c.exemptCounts.Close(), c.anyExempt.Close(), c.anyMarked.Close())
}

func farEndOf(p netip.Prefix) farEnd {
	key := farEnd{Bits: versionBits + uint32(p.Bits()), Version: 6}
	if p.Addr().Is4() {
		key.Version = 4
	}
	copy(key.Address[:], p.Masked().Addr().AsSlice())
	return key
}

// Exempt names the far addresses whose traffic is neither detoured nor sampled, in place of any others.
// It must not run beside another call of itself.
func (o *Observer) Exempt(prefixes []netip.Prefix) error {
	c := &o.connections
	wanted := map[farEnd]bool{}
	for _, p := range prefixes {
		key := farEndOf(p)
		wanted[key] = true
		if err := c.exempt.Put(key, true); err != nil {
			return fmt.Errorf("exempt %v: %w", p, err)
		}
		c.exempted[key] = true
	}
	for key := range c.exempted {
		if wanted[key] {
			continue
		}
		if err := c.exempt.Delete(key); err != nil {
			return fmt.Errorf("end an exemption: %w", err)
		}
		delete(c.exempted, key)
	}
	return c.anyExempt.Put(uint32(0), len(wanted) > 0)
}

// Exempted returns the packets and bytes of a direction that were exempt.
func (o *Observer) Exempted(d packet.Direction) (packets int64, bytes packet.Bytes, err error) {
	var perCPU []exemptCount
	if err := o.connections.exemptCounts.Lookup(uint32(d), &perCPU); err != nil {
		return 0, 0, fmt.Errorf("read the counts of exempt traffic: %w", err)
	}
	for _, count := range perCPU {
		packets += count.Packets
		bytes += packet.Bytes(count.Bytes)
	}
	return packets, bytes, nil
}
