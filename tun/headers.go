package tun

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// The parts of the divert program that make a frame acceptable to the device. The port undoes each.

const (
	ethernetLen = 14
	// etherTypeAt is also where a VLAN tag goes.
	etherTypeAt = 12
)

// jumpUnlessIP needs a name of its own for each use in a program.
func jumpUnlessIP(name, target string) code {
	return concat(
		code{
			field(asm.R1, skbProtocol),
			asm.JEq.Imm(asm.R1, networkOrder(unix.ETH_P_IP), name),
			asm.JNE.Imm(asm.R1, networkOrder(unix.ETH_P_IPV6), target),
		},
		label(name),
	)
}

// jumpIfLinkHeader jumps unless the frame starts where the kernel has its network header.
// A program cannot read that offset, so it compares the bytes at both places.
func jumpIfLinkHeader(target string) code {
	const compared, fromNetworkHeader = 8, 1 // BPF_HDR_START_NET
	return concat(
		clearStack(stackBytes, asm.DWord),
		clearStack(stackBytes+compared, asm.DWord),
		stackAddress(asm.R3, stackBytes),
		code{asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R4, compared)},
		callOnPacket(asm.FnSkbLoadBytes),
		stackAddress(asm.R3, stackBytes+compared),
		code{asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R4, compared), asm.Mov.Imm(asm.R5, fromNetworkHeader)},
		callOnPacket(asm.FnSkbLoadBytesRelative),
		code{
			asm.LoadMem(asm.R1, asm.RFP, stackBytes, asm.DWord),
			asm.LoadMem(asm.R2, asm.RFP, stackBytes+compared, asm.DWord),
			asm.JNE.Reg(asm.R1, asm.R2, target),
		},
	)
}

// addEthernetHeader puts a header with blank addresses before the frame.
func addEthernetHeader(ifFailed string) code {
	const etherTypeLen = 2
	return concat(
		code{asm.Mov.Imm(asm.R2, ethernetLen), asm.Mov.Imm(asm.R3, 0)},
		callOnPacket(asm.FnSkbChangeHead),
		code{
			asm.JNE.Imm(asm.R0, 0, ifFailed),
			field(asm.R1, skbProtocol),
			asm.StoreMem(asm.RFP, stackBytes+etherTypeLen, asm.R1, asm.Half),
		},
		stackAddress(asm.R3, stackBytes+etherTypeLen),
		code{asm.Mov.Imm(asm.R2, etherTypeAt), asm.Mov.Imm(asm.R4, etherTypeLen), asm.Mov.Imm(asm.R5, 0)},
		callOnPacket(asm.FnSkbStoreBytes),
	)
}

// padShortRawFrame adds a header to an Ethernet frame whose own the kernel does not know
// as one, since a redirect frees such frames. A raw socket makes them on a device with a
// variable header, if they are shorter than its longest header and 40 bytes.
func padShortRawFrame() code {
	const longestShort = 255
	return concat(
		code{
			field(asm.R1, skbCameInBy),
			asm.JNE.Imm(asm.R1, 0, "has header"),
			field(asm.R1, skbLen),
			asm.JGT.Imm(asm.R1, longestShort, "has header"),
			field(asm.R1, skbSegmentSize),
			asm.JNE.Imm(asm.R1, 0, "has header"),
		},
		jumpIfLinkHeader("has header"),
		addEthernetHeader("has header"),
		code{asm.StoreImm(slot, arrivalPadded, 1, asm.Byte)},
		label("has header"),
	)
}

// A large packet that comes out of a tunnel has its transport offset at its IP header. Recent kernels
// take the byte at coveredAt from there for the length of a TCP header, and drop the packet if it is too low.
const (
	coveredAt         = 12
	shortestTCPHeader = 0x50
)

// coverStaleOffset raises that byte, which is part of the source address, and keeps it in the slot.
func coverStaleOffset(link packet.Link) code {
	const byteAt = stackBytes + 1
	offset := int32(link.HeaderLen()) + coveredAt
	return concat(
		code{field(asm.R1, skbSegmentSize), asm.JEq.Imm(asm.R1, 0, "covered")},
		jumpUnlessIP("may be stale", "covered"),
		clearStack(byteAt, asm.Byte),
		stackAddress(asm.R3, byteAt),
		code{asm.Mov.Imm(asm.R2, offset), asm.Mov.Imm(asm.R4, 1)},
		callOnPacket(asm.FnSkbLoadBytes),
		code{
			asm.LoadMem(asm.R1, asm.RFP, byteAt, asm.Byte),
			asm.JGE.Imm(asm.R1, shortestTCPHeader, "covered"),
			asm.Or.Imm(asm.R1, coveredFlag),
			asm.StoreMem(slot, arrivalCovered, asm.R1, asm.Byte),
			asm.StoreImm(asm.RFP, byteAt, shortestTCPHeader, asm.Byte),
		},
		stackAddress(asm.R3, byteAt),
		code{asm.Mov.Imm(asm.R2, offset), asm.Mov.Imm(asm.R4, 1), asm.Mov.Imm(asm.R5, 0)},
		callOnPacket(asm.FnSkbStoreBytes),
		label("covered"),
	)
}
