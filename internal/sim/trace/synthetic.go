package trace

import (
	"encoding/binary"

	"aqmd/packet"
	"aqmd/units"
)

// Flow numbers a made-up flow: UDP from 10.0.(N/100).1 port 10000+N to 10.1.0.1 port 5001.
type Flow int

// MaxFlow is the last flow whose number, divided by 100, fits in the third byte of its source address.
const MaxFlow Flow = 25599

// Header is the IPv4 and UDP headers of a made-up packet.
type Header [28]byte

// Header returns the headers of one of the flow's packets. Nothing reads their checksums.
func (f Flow) Header(size units.Bytes, class packet.TrafficClass) Header {
	h := Header{0: 0x45, 1: byte(class), 8: 64, 9: byte(packet.UDP), 12: 10, 14: byte(f / 100), 15: 1, 16: 10, 17: 1, 19: 1}
	binary.BigEndian.PutUint16(h[2:], uint16(size))
	binary.BigEndian.PutUint16(h[20:], uint16(10000+f))
	binary.BigEndian.PutUint16(h[22:], 5001)
	return h
}
