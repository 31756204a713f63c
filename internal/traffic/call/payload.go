package call

import (
	"encoding/binary"

	"aqmd/units"
)

var be = binary.BigEndian

// payload is the content of a UDP datagram, of which only the start may be at hand.
type payload struct {
	start  []byte
	length units.Bytes
}

// after returns what follows the first n bytes.
func (p payload) after(n int) payload {
	return payload{start: p.start[min(n, len(p.start)):], length: max(p.length-units.Bytes(n), 0)}
}
