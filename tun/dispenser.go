package tun

import (
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// dispenser is what the CPUs that run the divert program must agree on. It has a lock,
// because not every processor's JIT has atomic instructions. Only the kernel sees it.
type dispenser struct {
	_ uint32 // the lock
	// latest is the latest ticket.
	latest uint32
	// returned counts the frames that have come back from the port, and receipted those that have taken the shortcut.
	returned, receipted uint32
	// freeAt is when the frames that took the shortcut have been paid for.
	freeAt int64
}

const (
	dispenserLatest    = int16(unsafe.Offsetof(dispenser{}.latest))
	dispenserReturned  = int16(unsafe.Offsetof(dispenser{}.returned))
	dispenserReceipted = int16(unsafe.Offsetof(dispenser{}.receipted))
	dispenserFreeAt    = int16(unsafe.Offsetof(dispenser{}.freeAt))

	ticketMask = 0xffff
	// held points at the dispenser while its lock is held.
	held = slot
)

// dispenserSpec describes only the lock to the kernel, which needs no more.
func dispenserSpec() ebpf.MapSpec {
	word := &btf.Int{Name: "u32", Size: 4}
	lock := &btf.Struct{Name: "bpf_spin_lock", Size: 4, Members: []btf.Member{{Name: "val", Type: word}}}
	value := &btf.Struct{Name: "dispenser", Size: uint32(unsafe.Sizeof(dispenser{})), Members: []btf.Member{{Name: "lock", Type: lock}}}
	return ebpf.MapSpec{Name: "aqmd_tickets", Type: ebpf.Array, MaxEntries: 1, ValueSize: value.Size, Key: word, Value: value}
}

func (d *detour) lock() code {
	return code{asm.LoadMapValue(held, d.dispenser.FD(), 0), asm.Mov.Reg(asm.R1, held), asm.FnSpinLock.Call()}
}

func unlock() code { return code{asm.Mov.Reg(asm.R1, held), asm.FnSpinUnlock.Call()} }

// publishReceipts shows the port the receipts that were written before the lock was last taken.
// Taking the lock is what makes another CPU see a receipt before it sees the count.
func publishReceipts() code {
	return code{asm.LoadMem(asm.R1, held, dispenserReceipted, asm.Word), asm.StoreMem(memory, sharedReceipted, asm.R1, asm.Word)}
}

// drawTicket takes the next ticket, or jumps if its slot may still be unread.
func (d *detour) drawTicket(ifNone string) code {
	return concat(
		d.lock(),
		code{
			asm.LoadMem(drawn, held, dispenserLatest, asm.Word),
			asm.Add.Imm(drawn, 1),
			asm.And.Imm(drawn, ticketMask),
			asm.Mov.Reg(asm.R1, drawn),
			asm.LoadMem(asm.R2, memory, sharedConsumed, asm.Word),
			asm.Sub.Reg(asm.R1, asm.R2),
			asm.And.Imm(asm.R1, ticketMask),
			asm.JLE.Imm(asm.R1, arrivalWindow, "issue"),
		},
		unlock(),
		code{asm.Ja.Label(ifNone)},
		label("issue"),
		code{
			asm.StoreMem(held, dispenserLatest, drawn, asm.Word),
			asm.StoreMem(memory, sharedIssued, drawn, asm.Word),
		},
		publishReceipts(),
		unlock(),
	)
}

// noteReturn counts a frame that has come back, which the shortcut can no longer overtake.
func (d *detour) noteReturn() code {
	return concat(
		code{d.sharedAddress(memory)},
		d.lock(),
		increment(held, dispenserReturned),
		code{asm.StoreMem(memory, sharedReturned, asm.R1, asm.Word)},
		unlock(),
	)
}
