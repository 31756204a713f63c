package tun

import (
	"unsafe"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// Offsets in a sighting, which starts with the loaded header.
const (
	sightingKey      = int16(unsafe.Offsetof(sighting{}.key))
	sightingMarks    = int16(unsafe.Offsetof(sighting{}.marks))
	sightingFarEnd   = sightingKey + int16(unsafe.Offsetof(connection{}.far))
	sightingBits     = sightingFarEnd + int16(unsafe.Offsetof(farEnd{}.Bits))
	sightingVersion  = sightingFarEnd + int16(unsafe.Offsetof(farEnd{}.Version))
	sightingFar      = sightingFarEnd + int16(unsafe.Offsetof(farEnd{}.Address))
	sightingNear     = sightingKey + int16(unsafe.Offsetof(connection{}.near))
	sightingFarPort  = sightingKey + int16(unsafe.Offsetof(connection{}.farPort))
	sightingNearPort = sightingKey + int16(unsafe.Offsetof(connection{}.nearPort))
	sightingProtocol = sightingKey + int16(unsafe.Offsetof(connection{}.protocol))
)

// Offsets in a connectionMarks.
const (
	marksHeldUntil = int16(unsafe.Offsetof(connectionMarks{}.heldUntil))
	marksHeld      = int16(unsafe.Offsetof(connectionMarks{}.held))
	marksLatest    = int16(unsafe.Offsetof(connectionMarks{}.latest))
)

const (
	// stackMarks has a download's UploadDSCP in its low byte, and marksDiffer if the download came with another.
	stackMarks  = -72
	marksDiffer = 0x100

	// seen points at the sighting. ipAt is the offset of the IP header, and once that is read, wireMark is its DSCP.
	seen     = asm.R9
	ipAt     = asm.R8
	wireMark = asm.R8
)

// sorting is the part of a program that looks at a packet's connection. It needs the time in the
// register now. A nil observer only clears stackMarks.
//
//	go on unless the frame is IP, behind at most two more VLAN tags and PPPoE
//	if the far address is exempt: count the frame, and jump
//	remember an upload's mark, or look up the one that a download should have
func (o *Observer) sorting(link packet.Link, d packet.Direction, ifExempt string) code {
	noMarks := code{asm.Mov.Imm(asm.R1, 0), asm.StoreMem(asm.RFP, stackMarks, asm.R1, asm.DWord)}
	if o == nil {
		return noMarks
	}
	const done = "sorted"
	c := &o.connections
	return concat(
		noMarks,
		lookUp(c.sightings, done),
		code{asm.Mov.Reg(seen, asm.R0), asm.Mov.Imm(ipAt, int32(link.HeaderLen())), field(asm.R1, skbProtocol)},
		when(link == packet.Ethernet, skipTagsAndPPPoE(done)),
		code{
			asm.JEq.Imm(asm.R1, networkOrder(unix.ETH_P_IP), "IPv4"),
			asm.JNE.Imm(asm.R1, networkOrder(unix.ETH_P_IPV6), done),
		},
		label("IPv6"),
		readIPv6(d, done),
		code{asm.Ja.Label("addressed")},
		label("IPv4"),
		readIPv4(d, done),
		label("addressed"),
		readPorts(d),
		c.jumpIfExempt(d, ifExempt),
		when(d == packet.Upload, c.rememberMark(done)),
		when(d == packet.Download, c.recallMark()),
		label(done),
	)
}

// loadHeader copies bytes from ipAt on to the sighting.
func loadHeader(length int32, ifShort string) code {
	return concat(
		code{asm.Mov.Reg(asm.R2, ipAt), asm.Mov.Reg(asm.R3, seen), asm.Mov.Imm(asm.R4, length)},
		callOnPacket(asm.FnSkbLoadBytes),
		code{asm.JNE.Imm(asm.R0, 0, ifShort)},
	)
}

// skipTagsAndPPPoE is handed an EtherType in R1. It leaves the next one there, or jumps to the label of an IP version.
func skipTagsAndPPPoE(ifOther string) code {
	const pppoeLen, pppProtocolAt, pppIPv4, pppIPv6 = 8, 6, 0x0021, 0x0057
	skipTag := func(name string) code {
		return concat(
			code{
				asm.JEq.Imm(asm.R1, networkOrder(unix.ETH_P_8021Q), name),
				asm.JNE.Imm(asm.R1, networkOrder(unix.ETH_P_8021AD), "past the tags"),
			},
			label(name),
			loadHeader(tagLen, ifOther),
			code{asm.LoadMem(asm.R1, seen, 2, asm.Half), asm.Add.Imm(ipAt, tagLen)},
		)
	}
	return concat(
		skipTag("outer tag"),
		skipTag("inner tag"),
		label("past the tags"),
		code{asm.JNE.Imm(asm.R1, networkOrder(unix.ETH_P_PPP_SES), "past PPPoE")},
		loadHeader(pppoeLen, ifOther),
		code{
			asm.LoadMem(asm.R1, seen, pppProtocolAt, asm.Half),
			asm.Add.Imm(ipAt, pppoeLen),
			asm.JEq.Imm(asm.R1, networkOrder(pppIPv4), "IPv4"),
			asm.JEq.Imm(asm.R1, networkOrder(pppIPv6), "IPv6"),
			asm.Ja.Label(ifOther),
		},
		label("past PPPoE"),
	)
}

// nearFirst returns where a packet's source and destination belong, given the places of the near and the far one.
func nearFirst(d packet.Direction, near, far int16) (source, destination int16) {
	if d == packet.Upload {
		return near, far
	}
	return far, near
}

// copyAddresses fills in the key from two addresses of the given length, which start at an offset in the header.
func copyAddresses(d packet.Direction, version int64, from, length int16) (c code) {
	const word, room = 4, 16
	source, destination := nearFirst(d, sightingNear, sightingFar)
	for i, to := range []int16{source, destination} {
		for at := int16(0); at < room; at += word {
			if at < length {
				c = append(c, asm.LoadMem(asm.R1, seen, from+int16(i)*length+at, asm.Word), asm.StoreMem(seen, to+at, asm.R1, asm.Word))
			} else {
				c = append(c, asm.StoreImm(seen, to+at, 0, asm.Word))
			}
		}
	}
	return append(c, asm.StoreImm(seen, sightingVersion, version, asm.Word), asm.StoreImm(seen, sightingBits, versionBits+8*room, asm.Word))
}

// readIPv4 and readIPv6 leave the protocol in R3, or 0 if its header cannot be found, and point R4 at that header.
func readIPv4(d packet.Direction, ifShort string) code {
	const (
		headerLen, withoutOptions             = 20, 0x45
		classAt, fragmentAt, protocolAt, from = 1, 6, 9, 12
		moreFragmentsOrOffset                 = 0x3fff
	)
	return concat(
		loadHeader(headerLen+8, ifShort),
		copyAddresses(d, 4, from, 4),
		code{
			asm.LoadMem(wireMark, seen, classAt, asm.Byte),
			asm.RSh.Imm(wireMark, 2),
			asm.Mov.Reg(asm.R4, seen),
			asm.Add.Imm(asm.R4, headerLen),
			asm.Mov.Imm(asm.R3, 0),
			asm.LoadMem(asm.R1, seen, 0, asm.Byte),
			asm.JNE.Imm(asm.R1, withoutOptions, "addressed"),
			asm.LoadMem(asm.R1, seen, fragmentAt, asm.Half),
			asm.JSet.Imm(asm.R1, networkOrder(moreFragmentsOrOffset), "addressed"),
			asm.LoadMem(asm.R3, seen, protocolAt, asm.Byte),
		},
	)
}

func readIPv6(d packet.Direction, ifShort string) code {
	const headerLen, protocolAt, from, belowDSCP, dscpMask = 40, 6, 8, 6, 0x3f
	return concat(
		loadHeader(headerLen+8, ifShort),
		copyAddresses(d, 6, from, 16),
		code{
			asm.LoadMem(wireMark, seen, 0, asm.Half),
			asm.HostTo(asm.BE, wireMark, asm.Half),
			asm.RSh.Imm(wireMark, belowDSCP),
			asm.And.Imm(wireMark, dscpMask),
			asm.Mov.Reg(asm.R4, seen),
			asm.Add.Imm(asm.R4, headerLen),
			asm.LoadMem(asm.R3, seen, protocolAt, asm.Byte),
		},
	)
}

// readPorts completes the key. Its protocol is 0 for a packet that is of no single connection. So it is for
// a tunnel, in which one program's mark would move everybody's downloads to another tin, and out of order.
func readPorts(d packet.Direction) code {
	const echoIDAt, ipsecPort = 4, 4500
	source, destination := nearFirst(d, sightingNearPort, sightingFarPort)
	return concat(
		code{
			asm.LoadMem(asm.R1, asm.R4, 0, asm.Half),
			asm.LoadMem(asm.R2, asm.R4, 2, asm.Half),
			asm.JEq.Imm(asm.R3, int32(packet.TCP), "ported"),
			asm.JEq.Imm(asm.R3, int32(packet.SCTP), "ported"),
			asm.JEq.Imm(asm.R3, int32(packet.UDP), "UDP"),
			asm.LoadMem(asm.R1, asm.R4, echoIDAt, asm.Half),
			asm.Mov.Reg(asm.R2, asm.R1),
			asm.JEq.Imm(asm.R3, int32(packet.ICMP), "ported"),
			asm.JEq.Imm(asm.R3, int32(packet.ICMPv6), "ported"),
			asm.Ja.Label("no connection"),
		},
		label("UDP"),
		code{
			asm.JEq.Imm(asm.R1, networkOrder(ipsecPort), "no connection"),
			asm.JNE.Imm(asm.R2, networkOrder(ipsecPort), "ported"),
			asm.Mov.Imm(asm.R3, 0).WithSymbol("no connection"),
			asm.StoreMem(seen, source, asm.R1, asm.Half).WithSymbol("ported"),
			asm.StoreMem(seen, destination, asm.R2, asm.Half),
			asm.StoreMem(seen, sightingProtocol, asm.R3, asm.Word),
		},
	)
}

// withKey calls a helper whose arguments are a map and the sighting's key.
func withKey(helper asm.BuiltinFunc, mapFD int) code {
	return code{asm.LoadMapPtr(asm.R1, mapFD), asm.Mov.Reg(asm.R2, seen), asm.Add.Imm(asm.R2, int32(sightingKey)), helper.Call()}
}

// jumpUnlessSet looks at the one byte of a map.
func jumpUnlessSet(mapFD int, target string) code {
	return code{asm.LoadMapValue(asm.R1, mapFD, 0), asm.LoadMem(asm.R1, asm.R1, 0, asm.Byte), asm.JEq.Imm(asm.R1, 0, target)}
}

func (c *connections) jumpIfExempt(d packet.Direction, target string) code {
	const packetsAt, bytesAt = int16(unsafe.Offsetof(exemptCount{}.Packets)), int16(unsafe.Offsetof(exemptCount{}.Bytes))
	add := func(to int16, amount asm.Register) code {
		return code{asm.LoadMem(asm.R3, asm.R0, to, asm.DWord), asm.Add.Reg(asm.R3, amount), asm.StoreMem(asm.R0, to, asm.R3, asm.DWord)}
	}
	return concat(
		jumpUnlessSet(c.anyExempt.FD(), "not exempt"),
		withKey(asm.FnMapLookupElem, c.exempt.FD()),
		code{asm.JEq.Imm(asm.R0, 0, "not exempt"), asm.Mov.Imm(asm.R1, int32(d))},
		lookUp(c.exemptCounts, target),
		code{field(asm.R1, skbLen)},
		add(bytesAt, asm.R1),
		// A large frame stands for one packet more than its whole segments. A division by 0 gives 0.
		code{field(asm.R2, skbSegmentSize), asm.Div.Reg32(asm.R1, asm.R2), asm.Add.Imm(asm.R1, 1)},
		add(packetsAt, asm.R1),
		code{asm.Ja.Label(target)},
		label("not exempt"),
	)
}

// holdMark makes the upload's mark the held one of the connectionMarks at an offset from a pointer.
func holdMark(pointer asm.Register, at int16) code {
	return code{
		asm.Mov.Reg(asm.R1, now),
		asm.Add.Imm(asm.R1, int32(markHold)),
		asm.StoreMem(pointer, at+marksHeldUntil, asm.R1, asm.DWord),
		asm.StoreMem(pointer, at+marksHeld, wireMark, asm.Word),
	}
}

// rememberMark notes the upload's mark for its connection. Only a mark other than 0 makes a new entry.
func (c *connections) rememberMark(done string) code {
	return concat(
		code{
			asm.LoadMem(asm.R1, seen, sightingProtocol, asm.Word),
			asm.JEq.Imm(asm.R1, 0, done),
			asm.JNE.Imm(wireMark, 0, "find its mark"),
		},
		jumpUnlessSet(c.anyMarked.FD(), done),
		label("find its mark"),
		withKey(asm.FnMapLookupElem, c.marks.FD()),
		code{
			asm.JEq.Imm(asm.R0, 0, "first mark"),
			asm.StoreMem(asm.R0, marksLatest, wireMark, asm.Word),
			asm.LoadMem(asm.R1, asm.R0, marksHeld, asm.Word),
			asm.JEq.Reg(asm.R1, wireMark, "hold"),
			asm.LoadMem(asm.R1, asm.R0, marksHeldUntil, asm.DWord),
			asm.JLT.Reg(now, asm.R1, done),
			asm.Mov.Imm(asm.R1, 0).WithSymbol("hold"), // a label would clear R0
		},
		holdMark(asm.R0, 0),
		code{asm.Ja.Label(done), asm.JEq.Imm(wireMark, 0, done).WithSymbol("first mark")},
		holdMark(seen, sightingMarks),
		code{
			asm.StoreMem(seen, sightingMarks+marksLatest, wireMark, asm.Word),
			asm.LoadMapValue(asm.R1, c.anyMarked.FD(), 0),
			asm.StoreImm(asm.R1, 0, 1, asm.Byte),
			asm.Mov.Reg(asm.R3, seen),
			asm.Add.Imm(asm.R3, int32(sightingMarks)),
			asm.Mov.Imm(asm.R4, unix.BPF_ANY),
		},
		withKey(asm.FnMapUpdateElem, c.marks.FD()),
	)
}

// recallMark fills in stackMarks.
func (c *connections) recallMark() code {
	const mark = asm.R2
	return concat(
		jumpUnlessSet(c.anyMarked.FD(), "unmarked"),
		withKey(asm.FnMapLookupElem, c.marks.FD()),
		code{
			asm.JEq.Imm(asm.R0, 0, "unmarked"),
			asm.LoadMem(mark, asm.R0, marksHeld, asm.Word),
			asm.LoadMem(asm.R1, asm.R0, marksHeldUntil, asm.DWord),
			asm.JLT.Reg(now, asm.R1, "compare marks"),
			asm.LoadMem(mark, asm.R0, marksLatest, asm.Word),
			asm.Ja.Label("compare marks"),
			asm.Mov.Imm(mark, 0).WithSymbol("unmarked"),
			asm.JEq.Reg(mark, wireMark, "marked").WithSymbol("compare marks"),
			asm.Or.Imm(mark, marksDiffer),
			asm.StoreMem(asm.RFP, stackMarks, mark, asm.DWord).WithSymbol("marked"),
		},
	)
}
