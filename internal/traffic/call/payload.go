package call

import (
	"encoding/binary"

	"aqmd/units"
)

var be = binary.BigEndian

// Payload is the content of a UDP datagram, of which only the start may be at hand.
type Payload struct {
	Start []byte
	Len   units.Bytes
}

// after returns what follows the first n bytes.
func (p Payload) after(n int) Payload {
	return Payload{Start: p.Start[min(n, len(p.Start)):], Len: max(p.Len-units.Bytes(n), 0)}
}
