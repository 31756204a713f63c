package packet

// TCPFlags is the twelve bits after a TCP header's data offset.
type TCPFlags uint16

// The TCP flags.
const (
	FIN TCPFlags = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
	ECE
	CWR
)

// Serial is a TCP sequence number or timestamp: a 32-bit number that wraps.
type Serial uint32

// After reports whether s is later than other.
func (s Serial) After(other Serial) bool { return int32(s-other) > 0 }

// TCPHeader is a view of a whole TCP header, options included.
type TCPHeader []byte

// TCP returns the TCP header within frame, which h must describe, or nil.
func (h *Headers) TCP(frame []byte) TCPHeader {
	if h.Key.Protocol != TCP || h.payload == 0 {
		return nil
	}
	return frame[h.transport:h.payload]
}

// TCPPayload returns what frame holds of its TCP payload, or nil if it has none. h must describe frame.
func (h *Headers) TCPPayload(frame []byte) []byte {
	if h.Key.Protocol != TCP || h.payload == 0 {
		return nil
	}
	return frame[h.payload:]
}

// PayloadLen returns how many bytes the IP header announces beyond the TCP or UDP header.
func (h *Headers) PayloadLen() Bytes { return Bytes(h.network + h.ipLen - h.payload) }

// TCPData returns the sequence number and the length of the packet's data. The length is 0 for a packet that is not TCP.
func (p *Packet) TCPData() (start Serial, length Bytes) {
	f := p.Frame
	tcp := f.TCP(f.data)
	if tcp == nil {
		return 0, 0
	}
	if f.segments == 1 {
		return tcp.Seq(), max(f.PayloadLen(), 0)
	}
	return tcp.Seq() + Serial(p.index)*Serial(f.offload.segmentSize), p.Len - Bytes(f.payload)
}

// Seq returns the sequence number.
func (t TCPHeader) Seq() Serial { return Serial(be.Uint32(t[4:])) }

// Ack returns the acknowledgement number.
func (t TCPHeader) Ack() Serial { return Serial(be.Uint32(t[8:])) }

// Flags returns the flags and the reserved bits.
func (t TCPHeader) Flags() TCPFlags { return TCPFlags(be.Uint16(t[12:]) & 0x0fff) }

// SACKBlock is a selectively acknowledged range, End excluded.
type SACKBlock struct {
	Start, End Serial
}

// TCPOptions is the options that aqmd acts on.
type TCPOptions struct {
	// Value and Echo are the timestamps of RFC 7323.
	Value, Echo  Serial
	HasTimestamp bool
	// Other is set by a malformed option, and by any but padding, MD5, SACK and timestamps.
	Other bool

	sackCount int
	sack      [4]SACKBlock
}

// SACK returns the selectively acknowledged ranges.
func (o *TCPOptions) SACK() []SACKBlock { return o.sack[:o.sackCount] }

// Options reads the header's options.
func (t TCPHeader) Options() (o TCPOptions) {
	// The kinds of TCP option.
	const (
		end        = 0
		padding    = 1
		sack       = 5
		timestamps = 8
		md5        = 19
	)
	for rest := t[tcpLen:]; len(rest) > 0 && rest[0] != end; {
		if rest[0] == padding {
			rest = rest[1:]
			continue
		}
		if len(rest) < 2 || rest[1] < 2 || int(rest[1]) > len(rest) {
			o.Other = true
			break
		}
		kind, body := rest[0], rest[2:rest[1]]
		rest = rest[rest[1]:]
		switch {
		case kind == timestamps && len(body) == 8:
			o.Value = Serial(be.Uint32(body))
			o.Echo = Serial(be.Uint32(body[4:]))
			o.HasTimestamp = true
		case kind == sack && len(body)%8 == 0 && o.sackCount == 0:
			for ; len(body) > 0; body = body[8:] {
				o.sack[o.sackCount] = SACKBlock{Start: Serial(be.Uint32(body)), End: Serial(be.Uint32(body[4:]))}
				o.sackCount++
			}
		case kind != md5:
			o.Other = true
		}
	}
	return o
}
