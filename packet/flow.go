package packet

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"net/netip"
)

// Addr is an IP address; IPv4 is held in its IPv4-mapped form. Unlike
// netip.Addr it has no pointer, so tables of them cost the collector nothing.
type Addr [16]byte

// AddrOf returns a as an Addr, without its zone.
func AddrOf(a netip.Addr) Addr { return a.As16() }

// IP returns a as a netip.Addr, with IPv4 in its four-byte form.
func (a Addr) IP() netip.Addr { return netip.AddrFrom16(a).Unmap() }

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return [12]byte(a[:12]) == [12]byte{10: 0xff, 11: 0xff} }

func (a *Addr) setIPv4(ip []byte) {
	a[10], a[11] = 0xff, 0xff
	*(*[4]byte)(a[12:]) = [4]byte(ip)
}

// MAC is an Ethernet address. The zero MAC stands for an unknown one.
type MAC [6]byte

// Port is a transport port.
type Port uint16

// Key tells one flow from another. Fragments and port-less protocols have no
// ports. Frames that are not IP have their MACs and EtherType in its place.
type Key struct {
	Src, Dst         Addr
	SrcPort, DstPort Port
	Protocol         Protocol
}

// Reverse returns the key of the flow's other direction.
func (k Key) Reverse() Key {
	return Key{Src: k.Dst, Dst: k.Src, SrcPort: k.DstPort, DstPort: k.SrcPort, Protocol: k.Protocol}
}

func (k *Key) setPorts(header []byte) {
	k.SrcPort, k.DstPort = Port(be.Uint16(header)), Port(be.Uint16(header[2:]))
}

func (k *Key) setOpaque(link Link, frame []byte, etherType uint16) {
	if link == Ethernet && len(frame) >= ethernetLen {
		copy(k.Dst[:], frame[:6])
		copy(k.Src[:], frame[6:12])
		k.DstPort = Port(etherType)
	}
}

// Direction is the way that a packet crosses the WAN interface.
type Direction uint8

// The directions.
const (
	Upload Direction = iota
	Download
)

// Directions lists Upload and Download.
var Directions = [...]Direction{Upload, Download}

func (d Direction) String() string {
	if d == Upload {
		return "upload"
	}
	return "download"
}

// Hash is a keyed hash of a flow or a host.
type Hash uint32

// Hashes holds the hashes of a frame's flow and of its two hosts.
type Hashes struct {
	Flow, Src, Dst Hash
	// SrcBeforeNAT and DstBeforeNAT hash the hosts' addresses as the LAN knows them.
	// They equal Src and Dst until [Frame.SetInside] says otherwise.
	SrcBeforeNAT, DstBeforeNAT Hash
	// Device hashes the inside host, and is the same for all its addresses where those are known.
	// It equals Src until [Frame.SetInside] says otherwise.
	Device Hash
}

// Hasher hashes under a secret key, so that nobody outside can aim flows at one queue.
// The zero Hasher draws a random key when it is first used.
type Hasher struct {
	key   [4]uint64
	keyed bool
}

// NewHasher draws a key from random or, if that is nil, from Go's own generator.
func NewHasher(random *rand.Rand) Hasher {
	draw := rand.Uint64
	if random != nil {
		draw = random.Uint64
	}
	return Hasher{key: [4]uint64{draw(), draw(), draw(), draw()}, keyed: true}
}

// ensureKey gives the zero Hasher a key. Without one, all IPv4 hosts would hash alike.
func (h *Hasher) ensureKey() {
	if !h.keyed {
		*h = NewHasher(nil)
	}
}

// Host returns the hash of one address.
func (h *Hasher) Host(a *Addr) Hash {
	h.ensureKey()
	return Hash(h.host(a))
}

// Of returns the hashes of k.
func (h *Hasher) Of(k *Key) Hashes {
	h.ensureKey()
	src, dst := h.host(&k.Src), h.host(&k.Dst)
	ports := uint64(k.SrcPort)<<32 | uint64(k.DstPort)<<16 | uint64(k.Protocol)
	flow := mix(mix(src^h.key[2], dst^h.key[3])^ports, golden)
	return Hashes{Flow: Hash(flow), Src: Hash(src), Dst: Hash(dst), SrcBeforeNAT: Hash(src), DstBeforeNAT: Hash(dst), Device: Hash(src)}
}

func (h *Hasher) host(a *Addr) uint64 {
	return mix(mix(binary.LittleEndian.Uint64(a[:])^h.key[0], binary.LittleEndian.Uint64(a[8:])^h.key[1]), golden)
}

// golden is 2^64 over the golden ratio: an odd number with well-spread bits.
const golden = 0x9e3779b97f4a7c15

// mix scrambles two numbers into one, by combining the halves of their product.
func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}
