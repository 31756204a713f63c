package tun

import (
	"time"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// detour describes one direction's way through a device, for its programs.
type detour struct {
	*portMaps
	link        packet.Link
	direction   packet.Direction
	wanIndex    int
	deviceIndex int
	// needsRoute is set if the WAN cannot send a packet without its route.
	needsRoute bool
	// keepsIPsec is set if packets with IPsec state must stay in the kernel.
	keepsIPsec bool
	// decapsulates is set if large packets come out of a tunnel with a stale transport offset.
	decapsulates bool
	// observer may be nil.
	observer *Observer
}

// Registers that keep their values across helper calls, and places on the stack.
const (
	now    = asm.R7 // until the frame is sure to be diverted
	drawn  = asm.R7 // the frame's ticket, from then on
	memory = asm.R8
	slot   = asm.R9

	// Without CAP_PERFMON, older verifiers let only one value live in each eight bytes of the stack.
	stackDevice = -16
	stackTime   = -56
	stackBytes  = -48 // 32 bytes for a helper to fill
)

// divertProgram runs on the WAN's hook.
//
//	if the frame has come back from the device: count it, and pass
//	if it is a copy that the host sends to itself: continue
//	if it is exempt: continue
//	note an upload's mark, or find that of a download's connection
//	if it cannot make the detour: drop it if such frames exceed the rate, or else continue
//	if the lease has run out, the device is gone or the ration is used up: pass
//	if the permit covers the frame: leave a receipt, and pass
//	draw a ticket, or drop the frame if the reader is too far behind
//	put the metadata in the ticket's slot, and the ticket in a VLAN tag
//	give the frame an Ethernet header if it has none
//	count the frame, and redirect it to the device
//
// To pass is to sample an upload and continue. A download is sampled before its detour.
func (d *detour) divertProgram() code {
	download := d.direction == packet.Download
	return program(
		code{asm.FnKtimeGetNs.Call(), asm.Mov.Reg(now, asm.R0)},
		d.welcomeBack("fresh"),
		code{asm.Ja.Label("pass")},

		label("fresh"),
		when(download, code{field(asm.R1, skbPacketType), asm.JEq.Imm(asm.R1, unix.PACKET_LOOPBACK, "continue")}),
		d.observer.sorting(d.link, d.direction, "continue"),
		d.jumpIfUnfit("police"),
		when(download, d.observer.sampling(d.link, d.direction)),
		d.jumpUnlessOpen("pass"),
		d.takeShortcut("pass"),
		code{asm.StoreMem(asm.RFP, stackTime, now, asm.DWord)},
		d.drawTicket("overflow"),
		d.saveMetadata(),
		d.countDiverted(),
		when(d.decapsulates, coverStaleOffset(d.link)),
		when(d.link == packet.Ethernet && !download, padShortRawFrame()),
		when(d.link == packet.RawIP, addEthernetHeader("drop")),
		code{field(asm.R1, skbLen), asm.StoreMem(slot, arrivalLength, asm.R1, asm.Word)},
		tagWithTicket(),
		code{asm.LoadMem(asm.R1, asm.RFP, stackDevice, asm.Word), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return()},

		label("overflow"),
		code{asm.LoadMem(asm.R1, memory, sharedRound, asm.Word)},
		lookUp(d.counts, "drop"),
		increment(asm.R0, countsOverflowed),
		label("drop"),
		exit(actDrop),

		when(d.keepsIPsec || d.link == packet.RawIP, label("police"), d.police("continue", "drop")),

		label("pass"),
		when(!download, d.observer.sampling(d.link, d.direction)),
		label("continue"),
		exit(actContinue),
	)
}

// jumpIfUnfit jumps for a packet that the detour would break.
func (d *detour) jumpIfUnfit(target string) code {
	const (
		xfrmStateSize = 28
		shortestIP    = 20
		// longestGrowable is a little below the longest single packet that the kernel will put a header on.
		longestGrowable = 16000
	)
	hasIPsecState := concat(
		stackAddress(asm.R3, stackBytes),
		code{asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R4, xfrmStateSize), asm.Mov.Imm(asm.R5, 0)},
		callOnPacket(asm.FnSkbGetXfrmState),
		code{asm.JEq.Imm(asm.R0, 0, target)},
	)
	isNotPlainIP := concat(
		code{
			field(asm.R1, skbLen),
			asm.JLT.Imm(asm.R1, shortestIP, target),
			asm.JLE.Imm(asm.R1, longestGrowable, "has room"),
			field(asm.R1, skbSegmentSize),
			asm.JEq.Imm(asm.R1, 0, target),
		},
		label("has room"),
		jumpUnlessIP("fit", target),
		when(d.direction == packet.Download, jumpIfLinkHeader(target)),
	)
	return concat(when(d.keepsIPsec, hasIPsecState), when(d.link == packet.RawIP, isNotPlainIP))
}

// bytesPerKiBShift turns a length times the cost of a KiB into the cost of that length.
const bytesPerKiBShift = 10

// policeBurst is what the packets that are let by may save up. Most are IPsec that
// was paced while still encrypted, and a packet loop that is late makes up this much at once.
const policeBurst = 250 * time.Millisecond

// police holds the packets that are let by to the rate, while the detour is open.
func (d *detour) police(within, beyond string) code {
	return concat(
		code{
			d.sharedAddress(memory),
			asm.LoadMem(asm.R1, memory, sharedLease, asm.DWord),
			asm.JGT.Reg(now, asm.R1, within),
			asm.LoadMem(asm.R1, memory, sharedRationed, asm.Word),
			asm.JNE.Imm(asm.R1, 0, within),
			asm.LoadMem(asm.R1, memory, sharedPoliceClock, asm.DWord),
			asm.JGT.Reg(asm.R1, now, beyond),
			asm.Mov.Reg(asm.R2, now),
			asm.Sub.Imm(asm.R2, int32(policeBurst)),
			asm.JGT.Reg(asm.R1, asm.R2, "charge"),
			asm.Mov.Reg(asm.R1, asm.R2),
		},
		label("charge"),
		code{
			field(asm.R2, skbLen),
			asm.LoadMem(asm.R3, memory, sharedPoliceCost, asm.Word),
			asm.Mul.Reg(asm.R2, asm.R3),
			asm.RSh.Imm(asm.R2, bytesPerKiBShift),
			asm.Add.Reg(asm.R1, asm.R2),
			asm.StoreMem(memory, sharedPoliceClock, asm.R1, asm.DWord),
			asm.Ja.Label(within),
		},
	)
}

// jumpUnlessOpen checks the lease, the device and the ration. It leaves the device's index on the stack.
func (d *detour) jumpUnlessOpen(target string) code {
	return concat(
		code{
			d.sharedAddress(memory),
			asm.LoadMem(asm.R1, memory, sharedLease, asm.DWord),
			asm.JGT.Reg(now, asm.R1, target),
			asm.Mov.Imm(asm.R1, 0),
		},
		lookUp(d.device, target), // the kernel takes a vanished device out of a DEVMAP
		code{
			asm.LoadMem(asm.R1, asm.R0, 0, asm.Word),
			asm.StoreMem(asm.RFP, stackDevice, asm.R1, asm.Word),
			asm.LoadMem(asm.R1, memory, sharedRationed, asm.Word),
			asm.JEq.Imm(asm.R1, 0, "open"),
			asm.LoadMem(asm.R1, memory, sharedRation, asm.Word),
			asm.JSLE.Imm32(asm.R1, 0, target),
			asm.Sub.Imm(asm.R1, 1),
			asm.StoreMem(memory, sharedRation, asm.R1, asm.Word),
		},
		label("open"),
	)
}

// saveMetadata fills the ticket's slot. A VLAN tag that the kernel holds beside the frame moves there too.
func (d *detour) saveMetadata() code {
	save := func(from, to int16, size asm.Size) code {
		return code{field(asm.R1, from), asm.StoreMem(slot, to, asm.R1, size)}
	}
	return concat(
		code{asm.Mov.Reg(asm.R1, drawn)},
		d.arrivalAddress(slot),
		save(skbMark, arrivalMark, asm.Word),
		save(skbPriority, arrivalPriority, asm.Word),
		save(skbPacketType, arrivalPacketType, asm.Byte),
		code{
			asm.LoadMem(asm.R1, asm.RFP, stackTime, asm.DWord),
			asm.StoreMem(slot, arrivalTime, asm.R1, asm.Word),
			asm.LoadMem(asm.R1, asm.RFP, stackMarks, asm.DWord),
			asm.StoreMem(slot, arrivalUploadDSCP, asm.R1, asm.Byte),
			asm.StoreImm(slot, arrivalPadded, 0, asm.Byte),
			asm.StoreImm(slot, arrivalCovered, 0, asm.Byte),
			asm.StoreImm(slot, arrivalVLANType, 0, asm.Half),
			asm.StoreImm(slot, arrivalLocal, 0, asm.Byte),
			field(asm.R1, skbCameInBy),
			asm.JNE.Imm(asm.R1, 0, "hash"),
			asm.StoreImm(slot, arrivalLocal, 1, asm.Byte),
		},

		// A card's hash of the addresses alone is refined first, since the hash comes back as one of the whole flow.
		label("hash"),
		code{field(asm.R0, skbHash), asm.JEq.Imm(asm.R0, 0, "hashed")},
		callOnPacket(asm.FnGetHashRecalc),
		code{asm.StoreMem(slot, arrivalHash, asm.R0, asm.Word).WithSymbol("hashed")},

		code{field(asm.R1, skbVLANPresent), asm.JEq.Imm(asm.R1, 0, "untagged")},
		save(skbVLANType, arrivalVLANType, asm.Half),
		save(skbVLANControl, arrivalVLANControl, asm.Half),
		callOnPacket(asm.FnSkbVlanPop),
		label("untagged"),
	)
}

// countDiverted counts the frame in the open round, and the most packets that the kernel can cut it into.
func (d *detour) countDiverted() code {
	return concat(
		code{
			asm.LoadMem(asm.R1, memory, sharedRound, asm.Word),
			asm.StoreMem(slot, arrivalRound, asm.R1, asm.Byte),
		},
		lookUp(d.counts, "counted"),
		increment(asm.R0, countsDiverted),
		code{
			field(asm.R2, skbSegmentSize),
			asm.JEq.Imm(asm.R2, 0, "counted"),
			field(asm.R1, skbLen),
			asm.Div.Reg32(asm.R1, asm.R2),
			asm.LoadMem(asm.R2, asm.R0, countsExtraSegments, asm.Word),
			asm.Add.Reg(asm.R2, asm.R1),
			asm.StoreMem(asm.R0, countsExtraSegments, asm.R2, asm.Word),
		},
		label("counted"),
	)
}

// tagWithTicket gives the frame a VLAN tag that holds its ticket. The kernel keeps a
// tag beside the frame until the port reads it, so nothing is copied and offloads stay on.
func tagWithTicket() code {
	return concat(
		code{asm.Mov.Imm(asm.R2, networkOrder(unix.ETH_P_8021Q)), asm.Mov.Reg(asm.R3, drawn)},
		callOnPacket(asm.FnSkbVlanPush),
		code{asm.JNE.Imm(asm.R0, 0, "drop")},
	)
}

// guardProgram runs on frames sent to the device.
//
//	continue if the frame has a ticket, or else drop it
//
// What the host itself sends there, such as multicast reports or a network manager's DHCP, would leak onto the WAN.
func guardProgram() code {
	return program(
		code{field(asm.R1, skbVLANPresent), asm.JEq.Imm(asm.R1, 0, "drop")},
		exit(actContinue),
		label("drop"),
		exit(actDrop),
	)
}
