package tun

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/cpu"
)

// The pieces that the eBPF programs are written with.

// Offsets in the kernel's struct __sk_buff.
const (
	skbLen         = 0
	skbPacketType  = 4
	skbMark        = 8
	skbProtocol    = 16
	skbVLANPresent = 20
	skbVLANControl = 24
	skbVLANType    = 28
	skbPriority    = 32
	skbCameInBy    = 36 // ingress_ifindex
	skbTCIndex     = 44
	skbScratch     = 60 // the last two words of cb
	skbHash        = 68
	skbSegmentSize = 176
)

// A program's verdicts.
const (
	// actContinue is TC_ACT_UNSPEC, which lets other tools' filters run.
	actContinue = -1
	actDrop     = 2
)

// skb holds the packet across helper calls.
const skb = asm.R6

// code is a stretch of a program.
type code = asm.Instructions

func loadProgram(name string, instructions code) (*ebpf.Program, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: name, Type: ebpf.SchedCLS, Instructions: instructions, License: "MIT"})
	if err != nil {
		return nil, fmt.Errorf("load the eBPF program %s: %w", name, err)
	}
	return program, nil
}

func newMap(spec *ebpf.MapSpec) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("create the eBPF map %s: %w", spec.Name, err)
	}
	return m, nil
}

func program(parts ...code) code { return concat(code{asm.Mov.Reg(skb, asm.R1)}, concat(parts...)) }

func concat(parts ...code) code { return slices.Concat(parts...) }

// when leaves its parts out of the program unless the condition holds.
func when(condition bool, parts ...code) code {
	if !condition {
		return nil
	}
	return concat(parts...)
}

// label names a place, with an instruction that does no harm.
func label(name string) code { return code{asm.Mov.Imm(asm.R0, 0).WithSymbol(name)} }

func exit(action int32) code { return code{asm.Mov.Imm(asm.R0, action), asm.Return()} }

// field loads a field of the packet.
func field(to asm.Register, offset int16) asm.Instruction {
	return asm.LoadMem(to, skb, offset, asm.Word)
}

// setField stores R1 in a field of the packet.
func setField(offset int16) asm.Instruction { return asm.StoreMem(skb, offset, asm.R1, asm.Word) }

// callOnPacket calls a helper whose first argument is the packet.
func callOnPacket(helper asm.BuiltinFunc) code {
	return code{asm.Mov.Reg(asm.R1, skb), helper.Call()}
}

// stackAddress points a register at a place on the stack.
func stackAddress(to asm.Register, offset int32) code {
	return code{asm.Mov.Reg(to, asm.RFP), asm.Add.Imm(to, offset)}
}

// clearStack zeroes a place that a helper is to fill, and uses R1. Without CAP_PERFMON,
// the verifier of Linux 7.3 does not let a program read what only a helper has written.
func clearStack(offset int16, size asm.Size) code {
	return code{asm.Mov.Imm(asm.R1, 0), asm.StoreMem(asm.RFP, offset, asm.R1, size)}
}

// lookUp finds the entry of an array whose key is in R1, and leaves it in R0 or jumps to ifMissing.
// It uses the top four bytes of the stack.
func lookUp(array *ebpf.Map, ifMissing string) code {
	return concat(
		code{asm.StoreMem(asm.RFP, -4, asm.R1, asm.Word)},
		stackAddress(asm.R2, -4),
		code{
			asm.LoadMapPtr(asm.R1, array.FD()),
			asm.FnMapLookupElem.Call(),
			asm.JEq.Imm(asm.R0, 0, ifMissing),
		},
	)
}

// increment adds 1 to the word at an offset from a pointer. It uses R1.
func increment(pointer asm.Register, offset int16) code {
	return code{
		asm.LoadMem(asm.R1, pointer, offset, asm.Word),
		asm.Add.Imm(asm.R1, 1),
		asm.StoreMem(pointer, offset, asm.R1, asm.Word),
	}
}

// networkOrder returns an EtherType as the packet's fields hold it.
func networkOrder(v uint16) int32 {
	if cpu.IsBigEndian {
		return int32(v)
	}
	return int32(bits.ReverseBytes16(v))
}
