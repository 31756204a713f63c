package packet

// Checksum returns the Internet checksum of data (RFC 1071), for whoever builds a packet. It is
// never 0, which to UDP would mean that there is none: 0xffff stands for the same sum.
func Checksum(data []byte) uint16 {
	checksum := ^sum(0).add(data).fold()
	if checksum == 0 {
		return 0xffff
	}
	return checksum
}

// UDPPayload returns what frame holds of its UDP payload, or nil if it has none. h must describe frame.
func (h *Headers) UDPPayload(frame []byte) []byte {
	if h.Key.Protocol != UDP || h.payload == 0 {
		return nil
	}
	return frame[h.payload:]
}
