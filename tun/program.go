package tun

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

const (
	// detourMark is on a frame only between two of these programs.
	detourMark = 0x0a9d0000

	// Offsets in struct __sk_buff.
	skbLen      = 0
	skbMark     = 8
	skbProtocol = 16

	// actContinue is TC_ACT_UNSPEC, which lets other tools' filters run.
	actContinue = -1
	actDrop     = 2
)

// skb holds the context across helper calls.
const skb = asm.R6

func loadProgram(name string, instructions asm.Instructions) (*ebpf.Program, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: name, Type: ebpf.SchedCLS, Instructions: instructions, License: "MIT"})
	if err != nil {
		return nil, fmt.Errorf("load the eBPF program %s: %w", name, err)
	}
	return program, nil
}

func setMark(mark int32) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R2, mark), asm.StoreMem(skb, skbMark, asm.R2, asm.Word)}
}

func jumpUnlessMarked(label string) asm.Instructions {
	return asm.Instructions{asm.LoadMem(asm.R2, skb, skbMark, asm.Word), asm.JNE.Imm(asm.R2, detourMark, label)}
}

// label names a place with an instruction that does no harm.
func label(name string) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R0, 0).WithSymbol(name)}
}

func exit(action int32) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R0, action), asm.Return()}
}

func concat(parts ...asm.Instructions) asm.Instructions { return slices.Concat(parts...) }

func program(parts ...asm.Instructions) asm.Instructions {
	return concat(asm.Instructions{asm.Mov.Reg(skb, asm.R1)}, concat(parts...))
}

// divertProgram runs on the WAN. It lets by the frames that come back from the
// device, and sends the others there if the lease holds and the device exists.
func divertProgram(link packet.Link, d packet.Direction, lease, devices *ebpf.Map, observer *Observer) asm.Instructions {
	// Samples are taken on the line's side of the detour.
	var sampling [2]asm.Instructions
	sampling[d] = observer.sampling(link, d)
	var onlyIP asm.Instructions
	if link == packet.RawIP {
		// A TUN device cannot write anything else back.
		onlyIP = asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
			asm.JEq.Imm(asm.R2, networkOrder(unix.ETH_P_IP), "find"),
			asm.JNE.Imm(asm.R2, networkOrder(unix.ETH_P_IPV6), "pass"),
		}
	}
	return program(
		jumpUnlessMarked("fresh"),
		setMark(0),
		asm.Instructions{asm.Ja.Label("pass")},
		label("fresh"),
		sampling[packet.Download],
		asm.Instructions{
			asm.FnKtimeGetNs.Call(),
			asm.LoadMapValue(asm.R1, lease.FD(), 0),
			asm.LoadMem(asm.R1, asm.R1, 0, asm.DWord),
			asm.JGT.Reg(asm.R0, asm.R1, "pass"),
		},
		onlyIP,
		asm.Instructions{
			// The kernel takes a vanished device out of a DEVMAP.
			asm.StoreImm(asm.RFP, -4, 0, asm.Word).WithSymbol("find"),
			asm.Mov.Reg(asm.R2, asm.RFP),
			asm.Add.Imm(asm.R2, -4),
			asm.LoadMapPtr(asm.R1, devices.FD()),
			asm.FnMapLookupElem.Call(),
			asm.JEq.Imm(asm.R0, 0, "pass"),
			asm.LoadMem(asm.R1, asm.R0, 0, asm.Word),
		},
		setMark(detourMark),
		asm.Instructions{asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return()},
		label("pass"),
		sampling[packet.Upload],
		exit(actContinue),
	)
}

// returnProgram runs on frames written to the device, and puts them back on the hook that they came from.
func returnProgram(wanIndex int, d packet.Direction) asm.Instructions {
	flags := int32(0)
	if d == packet.Download {
		flags = unix.BPF_F_INGRESS
	}
	return program(
		setMark(detourMark),
		asm.Instructions{asm.Mov.Imm(asm.R1, int32(wanIndex)), asm.Mov.Imm(asm.R2, flags), asm.FnRedirect.Call(), asm.Return()},
	)
}

// guardProgram runs on frames sent to the device. It drops what the host itself
// sends there, such as multicast reports or a network manager's DHCP, which
// would otherwise leak onto the WAN.
func guardProgram() asm.Instructions {
	return program(jumpUnlessMarked("drop"), exit(actContinue), label("drop"), exit(actDrop))
}

func networkOrder(v uint16) int32 {
	if cpu.IsBigEndian {
		return int32(v)
	}
	return int32(bits.ReverseBytes16(v))
}
