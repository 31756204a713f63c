package tun

import (
	"unsafe"

	"github.com/cilium/ebpf/asm"
)

// Offsets in the shared memory and in a receipt.
const (
	permitKey      = sharedPermit + int16(unsafe.Offsetof(permit{}.key))
	permitBooked   = sharedPermit + int16(unsafe.Offsetof(permit{}.booked))
	permitUntil    = sharedPermit + int16(unsafe.Offsetof(permit{}.until))
	permitFreeAt   = sharedPermit + int16(unsafe.Offsetof(permit{}.freeAt))
	permitCredit   = sharedPermit + int16(unsafe.Offsetof(permit{}.credit))
	permitCost     = sharedPermit + int16(unsafe.Offsetof(permit{}.cost))
	permitOverhead = sharedPermit + int16(unsafe.Offsetof(permit{}.overhead))
	permitRefused  = sharedPermit + int16(unsafe.Offsetof(permit{}.refused))
	permitLeast    = sharedPermit + int16(unsafe.Offsetof(permit{}.least))

	receiptTime        = int16(unsafe.Offsetof(receipt{}.time))
	receiptLength      = int16(unsafe.Offsetof(receipt{}.length))
	receiptMark        = int16(unsafe.Offsetof(receipt{}.mark))
	receiptPriority    = int16(unsafe.Offsetof(receipt{}.priority))
	receiptHash        = int16(unsafe.Offsetof(receipt{}.hash))
	receiptForeign     = int16(unsafe.Offsetof(receipt{}.foreign))
	receiptUploadDSCP  = int16(unsafe.Offsetof(receipt{}.uploadDSCP))
	receiptVLANType    = int16(unsafe.Offsetof(receipt{}.tag) + unsafe.Offsetof(vlanTag{}.kind))
	receiptVLANControl = int16(unsafe.Offsetof(receipt{}.tag) + unsafe.Offsetof(vlanTag{}.control))
	receiptStart       = int16(unsafe.Offsetof(receipt{}.start))

	// stackDraft holds a pointer to this CPU's draft of a receipt.
	stackDraft = -64
)

// takeShortcut jumps if the frame may go on at once, and has then paid for it and left a receipt.
//
//	go on unless the permit seems valid, and the frame is a single packet
//	fill in a draft of the receipt
//	holding the lock: go on unless the permit is valid, a slot is free and the link has tokens
//	holding it still: charge the frame, and copy the draft to the slot
//	holding it again: publish the receipt
func (d *detour) takeShortcut(taken string) code {
	const refused, refusedLocked = "no shortcut", "no shortcut after all"
	return concat(
		jumpUnlessKeyFits(memory, sharedIssued, sharedReturned, refused),
		code{
			// The kernel does not tell how many packets and bytes a large frame stands for.
			field(asm.R1, skbSegmentSize),
			asm.JNE.Imm(asm.R1, 0, refused),
			asm.LoadMem(asm.R1, memory, permitUntil, asm.DWord),
			asm.JSGT.Reg(now, asm.R1, refused),
			asm.LoadMem(asm.R1, asm.RFP, stackMarks, asm.DWord),
			asm.LoadMem(asm.R2, memory, permitRefused, asm.Word),
			asm.And.Reg(asm.R1, asm.R2),
			asm.JNE.Imm(asm.R1, 0, refused),
			// The frames of a ration are a test of the detour.
			asm.LoadMem(asm.R1, memory, sharedRationed, asm.Word),
			asm.JNE.Imm(asm.R1, 0, refused),
		},
		d.draftReceipt(refused),

		d.lock(),
		jumpUnlessKeyFits(held, dispenserLatest, dispenserReturned, refusedLocked),
		code{
			asm.LoadMem(asm.R1, held, dispenserReceipted, asm.Word),
			asm.LoadMem(asm.R2, memory, permitBooked, asm.Word),
			asm.Sub.Reg32(asm.R1, asm.R2),
			asm.JGE.Imm(asm.R1, receiptSlots, refusedLocked),
		},
		chargeShortcut(refusedLocked),
		d.fileReceipt(),
		unlock(),
		d.lock(),
		publishReceipts(),
		unlock(),
		code{asm.Ja.Label(taken)},

		label(refusedLocked),
		unlock(),
		label(refused),
	)
}

// jumpUnlessKeyFits holds the permit's key against the latest ticket and the count of returned frames. See keyFor.
func jumpUnlessKeyFits(counts asm.Register, latest, returned int16, target string) code {
	return code{
		asm.LoadMem(asm.R1, counts, returned, asm.Word),
		asm.LSh.Imm32(asm.R1, keyReturnedShift),
		asm.Or.Imm32(asm.R1, keyValid),
		asm.LoadMem(asm.R2, counts, latest, asm.Word),
		asm.Or.Reg32(asm.R1, asm.R2),
		asm.LoadMem(asm.R2, memory, permitKey, asm.Word),
		asm.JNE.Reg(asm.R1, asm.R2, target),
	}
}

// draftReceipt does the work that needs helpers, which a program may not call while it holds a lock.
func (d *detour) draftReceipt(ifFailed string) code {
	const draft = slot
	save := func(from, to int16, size asm.Size) code {
		return code{field(asm.R1, from), asm.StoreMem(draft, to, asm.R1, size)}
	}
	return concat(
		code{asm.Mov.Imm(asm.R1, 0)},
		lookUp(d.drafts, ifFailed),
		code{
			asm.Mov.Reg(draft, asm.R0),
			asm.StoreMem(asm.RFP, stackDraft, draft, asm.DWord),
			asm.StoreMem(draft, receiptTime, now, asm.DWord),
		},
		save(skbMark, receiptMark, asm.Word),
		save(skbPriority, receiptPriority, asm.Word),
		save(skbHash, receiptHash, asm.Word),
		code{
			field(asm.R1, skbCameInBy),
			asm.JEq.Imm(asm.R1, 0, "draft origin"),
			asm.Mov.Imm(asm.R1, 1),
			asm.StoreMem(draft, receiptForeign, asm.R1, asm.Byte).WithSymbol("draft origin"),
			asm.LoadMem(asm.R1, asm.RFP, stackMarks, asm.DWord),
			asm.StoreMem(draft, receiptUploadDSCP, asm.R1, asm.Byte),
			asm.StoreImm(draft, receiptVLANType, 0, asm.Half),
			field(asm.R1, skbVLANPresent),
			asm.JEq.Imm(asm.R1, 0, "drafted tag"),
		},
		save(skbVLANType, receiptVLANType, asm.Half),
		save(skbVLANControl, receiptVLANControl, asm.Half),
		label("drafted tag"),
		code{
			field(asm.R4, skbLen),
			asm.StoreMem(draft, receiptLength, asm.R4, asm.Word),
			asm.JLT.Imm(asm.R4, 1, ifFailed),
			asm.JLE.Imm(asm.R4, receiptBytes, "draft start"),
			asm.Mov.Imm(asm.R4, receiptBytes),
			asm.Mov.Imm(asm.R2, 0).WithSymbol("draft start"),
			asm.Mov.Reg(asm.R3, draft),
			asm.Add.Imm(asm.R3, int32(receiptStart)),
		},
		callOnPacket(asm.FnSkbLoadBytes),
		code{asm.JNE.Imm(asm.R0, 0, ifFailed)},
	)
}

// chargeShortcut is the token bucket. It starts from the latest of its own time, the link's, and that of a full bucket.
func chargeShortcut(ifBusy string) code {
	const freeAt, size = asm.R1, asm.R3
	atLeast := func(value asm.Register, name string) code {
		return concat(code{asm.JSGE.Reg(value, asm.R2, name), asm.Mov.Reg(value, asm.R2)}, label(name))
	}
	return concat(
		code{asm.LoadMem(freeAt, held, dispenserFreeAt, asm.DWord), asm.LoadMem(asm.R2, memory, permitFreeAt, asm.DWord)},
		atLeast(freeAt, "after the link"),
		code{
			asm.JSGT.Reg(freeAt, now, ifBusy),
			asm.LoadMem(asm.R3, memory, permitCredit, asm.Word),
			asm.Mov.Reg(asm.R2, now),
			asm.Sub.Reg(asm.R2, asm.R3),
		},
		atLeast(freeAt, "within the credit"),
		code{
			field(size, skbLen),
			field(asm.R2, skbVLANPresent),
			asm.JEq.Imm(asm.R2, 0, "add overhead"),
			asm.Add.Imm(size, tagLen),
			asm.LoadMem(asm.R2, memory, permitOverhead, asm.Word).WithSymbol("add overhead"),
			asm.Add.Reg(size, asm.R2),
			asm.LoadMem(asm.R2, memory, permitLeast, asm.Word),
		},
		atLeast(size, "sized"),
		code{
			asm.LoadMem(asm.R2, memory, permitCost, asm.Word),
			asm.Mul.Reg(size, asm.R2),
			asm.RSh.Imm(size, bytesPerKiBShift),
			asm.Add.Imm(size, 1), // rounds up
			asm.Add.Reg(freeAt, size),
			asm.StoreMem(held, dispenserFreeAt, freeAt, asm.DWord),
		},
	)
}

// fileReceipt copies the draft to the next slot.
func (d *detour) fileReceipt() code {
	const from, to, wordSize = asm.R2, asm.R3, 8
	filing := concat(
		code{asm.LoadMem(asm.R1, held, dispenserReceipted, asm.Word)},
		d.slotAddress(to, unsafe.Offsetof(shared{}.receipts), receiptSlots, receiptSize),
		code{asm.LoadMem(from, asm.RFP, stackDraft, asm.DWord)},
	)
	for at := int16(0); at < int16(receiptSize); at += wordSize {
		filing = append(filing, asm.LoadMem(asm.R1, from, at, asm.DWord), asm.StoreMem(to, at, asm.R1, asm.DWord))
	}
	return concat(filing, increment(held, dispenserReceipted))
}
