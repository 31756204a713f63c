package tun

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// A frame on its way back to the WAN's hook is known by its tc_index, which
// unlike the mark has next to no other users. The low bits are its stamp.
const (
	returningIndex = 0xa9d0
	stampMask      = 0x000f
	// A stamp has the round in its lowest bit, and the packet.Addressee above.
	stampRoundMask      = 1
	stampAddresseeShift = 1
)

func returnStamp(round uint8, to packet.Addressee) uint8 {
	return (uint8(to)<<stampAddresseeShift | round) & stampMask
}

// ticketAt is where a written frame has its ticket: in place of the end of the source MAC address.
const ticketAt = 10

// returnProgram runs on frames written to the device.
//
//	find the slot by the frame's ticket, and put back the bytes that the ticket displaced
//	give the frame its mark, priority and hash, and stamp it as returning
//	redirect it to the hook that it came from, by way of a route if the WAN needs one
func (d *detour) returnProgram() code {
	const ticketLen, loadedAt = 2, stackBytes + 2
	download := d.direction == packet.Download
	flags := int32(0)
	if download {
		flags = unix.BPF_F_INGRESS
	}
	return program(
		clearStack(loadedAt, asm.Half),
		stackAddress(asm.R3, loadedAt),
		code{asm.Mov.Imm(asm.R2, ticketAt), asm.Mov.Imm(asm.R4, ticketLen)},
		callOnPacket(asm.FnSkbLoadBytes),
		code{asm.JNE.Imm(asm.R0, 0, "drop"), asm.LoadMem(asm.R1, asm.RFP, loadedAt, asm.Half)},
		d.departureAddress(slot),
		code{
			asm.Mov.Imm(asm.R2, ticketAt),
			asm.Mov.Reg(asm.R3, slot),
			asm.Add.Imm(asm.R3, int32(departureDisplaced)),
			asm.Mov.Imm(asm.R4, ticketLen),
			asm.Mov.Imm(asm.R5, 0),
		},
		callOnPacket(asm.FnSkbStoreBytes),
		code{asm.JNE.Imm(asm.R0, 0, "drop")},

		code{
			asm.LoadMem(asm.R1, slot, departureMark, asm.Word),
			setField(skbMark),
			asm.LoadMem(asm.R1, slot, departureStamp, asm.Byte),
			asm.Or.Imm(asm.R1, returningIndex),
			setField(skbTCIndex),
			asm.LoadMem(asm.R1, slot, departurePriority, asm.Word),
			setField(skbPriority),
		},
		// A redirect to an ingress hook clears the priority, so it waits in the scratch words, beside its complement.
		when(download, code{setField(skbScratch), asm.Xor.Imm32(asm.R1, -1), setField(skbScratch + 4)}),
		code{asm.LoadMem(asm.R2, slot, departureHash, asm.Word), asm.JEq.Imm(asm.R2, 0, "hashed")},
		callOnPacket(asm.FnSetHash),
		label("hashed"),

		when(d.needsRoute,
			code{
				asm.LoadMem(asm.R1, slot, departureRouted, asm.Byte),
				asm.JEq.Imm(asm.R1, 0, "redirect"),
				asm.Mov.Imm(asm.R1, int32(d.wanIndex)),
				asm.Mov.Imm(asm.R2, 0),
				asm.Mov.Imm(asm.R3, 0),
				asm.Mov.Imm(asm.R4, 0),
				asm.FnRedirectNeigh.Call(),
				asm.Return(),
			},
		),
		label("redirect"),
		code{asm.Mov.Imm(asm.R1, int32(d.wanIndex)), asm.Mov.Imm(asm.R2, flags), asm.FnRedirect.Call(), asm.Return()},
		label("drop"),
		exit(actDrop),
	)
}

// welcomeBack is the divert program's part of the return. It jumps unless the frame
// is returning, and otherwise counts it and restores what the redirect has changed.
func (d *detour) welcomeBack(ifFresh string) code {
	const stamp = slot
	download := d.direction == packet.Download
	return concat(
		code{
			field(stamp, skbTCIndex),
			asm.Mov.Reg(asm.R1, stamp),
			asm.And.Imm(asm.R1, ^stampMask),
			asm.JNE.Imm(asm.R1, returningIndex, ifFresh),
		},
		// A container can set the tc_index of its uploads, but not the device that they came in by.
		when(!download, code{field(asm.R1, skbCameInBy), asm.JNE.Imm(asm.R1, int32(d.deviceIndex), ifFresh)}),
		// A redirect to such a link takes the Ethernet header off, except to PPP in kernels from before September 2023.
		when(!download && d.link == packet.RawIP, jumpIfLinkHeader("drop")),
		code{
			asm.Mov.Imm(asm.R1, 0),
			setField(skbTCIndex),
			asm.Mov.Reg(asm.R1, stamp),
			asm.And.Imm(asm.R1, stampRoundMask),
		},
		lookUp(d.counts, "return counted"),
		increment(asm.R0, countsReturned),
		label("return counted"),

		when(download, code{
			field(asm.R1, skbScratch),
			field(asm.R2, skbScratch+4),
			asm.Xor.Imm32(asm.R2, -1),
			asm.JNE.Reg32(asm.R1, asm.R2, "addressee"), // another program has used the scratch words
			setField(skbPriority),
		}),
		label("addressee"),
		code{
			asm.Mov.Reg(asm.R2, stamp),
			asm.And.Imm(asm.R2, stampMask),
			asm.RSh.Imm(asm.R2, stampAddresseeShift),
			asm.JEq.Imm(asm.R2, int32(packet.UnknownAddressee), "welcomed"),
			asm.Sub.Imm(asm.R2, int32(packet.ThisHost)),
		},
		callOnPacket(asm.FnSkbChangeType),
		label("welcomed"),
		d.noteReturn(),
	)
}
