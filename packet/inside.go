package packet

// Inside is the LAN's end of a conversation, as it is before NAT.
type Inside struct {
	Addr Addr
	Port Port
	// RemotePort is the port at the other end.
	RemotePort Port
	MAC        MAC
	// OwnMAC is set if the MAC stands for this host alone, so that all addresses with it are one device.
	OwnMAC bool
	// IPv4 is the device's IPv4 address if Addr is one of its IPv6 addresses, or else zero.
	IPv4 [4]byte
	// Unsure is set while the host has not been looked up, so that Addr is only that on the wire.
	Unsure bool
}

// SetInside records the inside end of a frame that travels in direction d.
// hash is what [Hasher.Host] gives for inside.Addr.
func (f *Frame) SetInside(d Direction, inside Inside, hash Hash) {
	f.Inside = inside
	f.direction = d
	f.Hashes.Device = hash
	if d == Upload {
		f.Hashes.SrcBeforeNAT = hash
	} else {
		f.Hashes.DstBeforeNAT = hash
	}
}

// Remote returns the address at the far end. Without SetInside the frame counts as an upload.
func (f *Frame) Remote() Addr {
	if f.direction == Upload {
		return f.Key.Dst
	}
	return f.Key.Src
}

// Multicast reports whether the frame is IP, for a group of hosts.
func (h *Headers) Multicast() bool {
	const ipv4Groups, ipv6Groups = 0xe, 0xff // the first bits of 224.0.0.0/4 and ff00::/8
	to := &h.Key.Dst
	return h.Version != 0 && (to[0] == ipv6Groups || to[12]>>4 == ipv4Groups && to.Is4())
}

// InsideMAC returns the Ethernet address on the LAN's side of a frame that travels in direction d.
func (f *Frame) InsideMAC(d Direction) MAC {
	switch {
	case f.Link != Ethernet || len(f.data) < ethernetLen:
		return MAC{}
	case d == Upload:
		return MAC(f.data[6:12])
	}
	return MAC(f.data[:6])
}

// Connection returns the frame's key as connection tracking sees it: a first
// fragment has its ports, and an ICMP echo has its identifier in place of both.
// A later fragment tells only its hosts and protocol, and gives false.
func (f *Frame) Connection() (key Key, complete bool) {
	key = f.Key
	if f.transport == 0 {
		return key, f.fragment != laterFragment
	}
	if echo, ok := f.Echo(f.data); ok {
		key.SrcPort, key.DstPort = Port(echo.ID), Port(echo.ID)
	} else if f.fragment == firstFragment && key.Protocol.HasPorts() {
		key.setPorts(f.data[f.transport:])
	}
	return key, true
}

// Fragment reports whether the frame is a fragment of an IP packet.
func (h *Headers) Fragment() bool { return h.fragment != 0 }

// HasPorts reports whether the protocol's header starts with two ports.
func (p Protocol) HasPorts() bool {
	return p == TCP || p == UDP || p == DCCP || p == SCTP || p == UDPLite
}

// Session ties the frames of one flow together, so that the flow stays in order
// when it moves to another queue, as it may once its inside host is known.
type Session struct {
	frames   int32
	epoch    uint32
	joined   uint32 // the epoch of the latest frame
	departed uint32 // the latest epoch of which a packet has left
}

// Idle reports whether none of the session's frames is held, so that the flow can move freely.
func (s *Session) Idle() bool { return s.frames == 0 }

// Move says that frames that join from now on may go to another queue.
func (s *Session) Move() { s.epoch++ }

// Join makes f one of the session's frames, until it is released.
func (f *Frame) Join(s *Session) {
	f.session = s
	f.epoch = s.epoch
	f.moved = s.frames > 0 && s.joined != s.epoch
	s.joined = s.epoch
	s.frames++
}

// Moved reports whether f is the first frame after a Move, and earlier ones are still held.
func (f *Frame) Moved() bool { return f.moved }

func (f *Frame) leaveSession() {
	if f.session != nil {
		f.session.frames--
		f.session = nil
	}
}

// Depart notes that a packet of f leaves. It returns false if one that came
// after a Move has already left, so that sending this one would reorder the flow.
func (f *Frame) Depart() bool {
	s := f.session
	if s == nil {
		return true
	}
	s.departed = max(s.departed, f.epoch)
	return s.departed == f.epoch
}
