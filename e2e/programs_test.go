package e2e

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/packet"
)

// Other tools' eBPF programs beside aqmd's.

// Offsets in struct __sk_buff, and verdicts.
const (
	skbLen, skbType, skbMark, skbPriority, skbTCIndex, skbHash = 0, 4, 8, 32, 44, 68

	verdictNext, verdictPass, verdictDrop = -1, 0, 2
)

func (h home) loadProgram(body asm.Instructions, verdict int32) *ebpf.Program {
	h.t.Helper()
	body = append(body, asm.Mov.Imm(asm.R0, verdict).WithSymbol("end"), asm.Return())
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "other_tool", Type: ebpf.SchedCLS, Instructions: body, License: "MIT"})
	check(h.t, err)
	h.t.Cleanup(func() { check(h.t, program.Close()) })
	return program
}

// Priorities before and behind aqmd's filter. A daemon that starts later goes first all the same.
const beforeAqmd, behindAqmd = 1, 100

// addFilter puts a program on one of the router's tc hooks, and returns how to remove it.
func (h home) addFilter(device string, d packet.Direction, priority uint16, program *ebpf.Program) (remove func()) {
	h.t.Helper()
	_, _ = h.Router.Run("tc", "qdisc", "add", "dev", device, "clsact") // it may have one
	found, err := h.Router.Netlink.LinkByName(device)
	check(h.t, err)
	parent := [...]uint32{packet.Upload: netlink.HANDLE_MIN_EGRESS, packet.Download: netlink.HANDLE_MIN_INGRESS}[d]
	attrs := netlink.FilterAttrs{LinkIndex: found.Attrs().Index, Parent: parent, Handle: 1, Priority: priority, Protocol: unix.ETH_P_ALL}
	check(h.t, h.Router.Netlink.FilterAdd(&netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), Name: "other", DirectAction: true}))
	return func() { check(h.t, h.Router.Netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: attrs, Fd: -1})) }
}

// addTCX puts a program on the WAN's tcx egress hook, or skips the test on a kernel before 6.6.
func (h home) addTCX(program *ebpf.Program) {
	h.t.Helper()
	var attached link.Link
	err := h.Router.Do(func() error {
		wan, err := net.InterfaceByName(lab.WAN)
		if err == nil {
			attached, err = link.AttachTCX(link.TCXOptions{Interface: wan.Index, Program: program, Attach: ebpf.AttachTCXEgress})
		}
		return err
	})
	if errors.Is(err, ebpf.ErrNotSupported) {
		h.t.Skip("this kernel has no tcx")
	}
	check(h.t, err)
	h.t.Cleanup(func() { check(h.t, attached.Close()) })
}

func setField(offset int16, value int32) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R2, value), asm.StoreMem(asm.R1, offset, asm.R2, asm.Word)}
}

func TestSetUpWithATCXProgramThatSetsAMarkBit(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.addTCX(h.loadProgram(asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, skbMark, asm.Word), asm.Or.Imm(asm.R2, 1), asm.StoreMem(asm.R1, skbMark, asm.R2, asm.Word),
	}, verdictNext))
	d := h.agree(lab.WAN, allAnswered, func() string { return h.answers(h.Client.Host, lab.Server4.String()) })
	if sent := scrapeOf(t, d).sum("aqmd_sent_packets_total", "upload"); sent < 5 || sent > 50 {
		t.Errorf("five pings made %.0f packets", sent)
	}
}

func TestSetUpWithATCXProgramThatSkipsAqmd(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.addTCX(h.loadProgram(nil, verdictPass))
	d := h.agree(lab.WAN, allAnswered, func() string { return h.answers(h.Client.Host, lab.Server4.String()) })
	for _, command := range []string{"doctor --wan wan", "status --socket " + d.Socket} {
		if output := h.sh(h.Router, aqmd+" "+command); !strings.Contains(output, `tcx program "other_tool"`) {
			t.Errorf("%s printed:\n%s", command, output)
		}
	}
	pinger := h.ping(100 * ms)
	defer pinger.Stop(0)
	expectProblem(t, d, "bypassed", 1)
}

func TestSetUpWhereUploadsPoseAsReturning(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	const returning = 0xa9d0
	h.addFilter("lan1", packet.Download, beforeAqmd, h.loadProgram(append(setField(skbTCIndex, returning), setField(skbMark, returning<<12)...), verdictNext))
	h.expectOrdinaryTraffic(lab.WAN)
}

// seen is what a filter behind aqmd's finds beside a packet.
type seen struct{ Type, Mark, Priority, Hash uint32 }

func TestSetUpWithFiltersThatReadMetadata(t *testing.T) {
	t.Parallel()
	const payload, shortest, longest = 900, 900, 950
	want := seen{unix.PACKET_HOST, 0xc0ffee01, 0x10005, 0x5eed1234}
	for name, line := range map[string]lab.Line{"tap": lab.Ethernet, "tun": lab.PlainIP} {
		for _, d := range packet.Directions {
			t.Run(name+"/"+d.String(), func(t *testing.T) {
				h := newHomeOn(t, line)
				record, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 16, MaxEntries: 1})
				check(t, err)
				defer func() { check(t, record.Close()) }()

				// The first filter acts only once on a packet, so it cannot hide a loss on the way back.
				const firstPassOnly = 0
				setter := asm.Instructions{asm.LoadMem(asm.R2, asm.R1, skbTCIndex, asm.Word), asm.JNE.Imm(asm.R2, firstPassOnly, "end")}
				setter = append(append(setter, setField(skbMark, int32(want.Mark))...), setField(skbPriority, int32(want.Priority))...)
				setter = append(setter, asm.Mov.Imm(asm.R2, int32(want.Hash)), asm.FnSetHash.Call())

				reader := asm.Instructions{
					asm.LoadMem(asm.R2, asm.R1, skbLen, asm.Word), asm.JLT.Imm(asm.R2, shortest, "end"), asm.JGT.Imm(asm.R2, longest, "end"),
					asm.LoadMapValue(asm.R3, record.FD(), 0),
				}
				for i, offset := range []int16{skbType, skbMark, skbPriority, skbHash} {
					reader = append(reader, asm.LoadMem(asm.R2, asm.R1, offset, asm.Word), asm.StoreMem(asm.R3, int16(4*i), asm.R2, asm.Word))
				}
				h.addFilter(lab.WAN, d, behindAqmd, h.loadProgram(reader, verdictNext))

				daemon := h.agree(lab.WAN, fmt.Sprintf("%s %x", allAnswered, want), func() string {
					defer h.addFilter(lab.WAN, d, beforeAqmd, h.loadProgram(setter, verdictNext))()
					var got seen
					check(t, record.Put(uint32(0), got))
					answers := h.answers(h.Client.Host, fmt.Sprint("-s ", payload, " ", lab.Server4))
					check(t, record.Lookup(uint32(0), &got))
					return fmt.Sprintf("%s %x", answers, got)
				})
				if scrapeOf(t, daemon).sum("aqmd_sent_bytes_total", d.String()) < 5*payload {
					t.Error("the pings did not pass through aqmd")
				}
			})
		}
	}
}

// expectFaultHandled starts a fault under pings, and follows aqmd as it steps aside and comes back.
func (h home) expectFaultHandled(way packet.Direction, startFault func() (end func())) {
	t := h.t
	t.Helper()
	h.lossy = true
	d := h.shape(bothWays...)
	h.expectShaping(d)
	pinger := h.ping(20 * ms)
	stopPings := sync.OnceValue(func() lab.Pings { return pinger.Stop(time.Second) })
	defer stopPings()
	losing := func() float64 { return scrapeOf(t, d).sum("aqmd_problem", "losing_packets", way.String()) }

	start := time.Now()
	endFault := startFault()
	eventually(t, 3*time.Second, "losing_packets is raised", func() bool { return losing() == 1 })
	raised := time.Now()
	measured(t, fmt.Sprint("raised after ", raised.Sub(start).Round(10*ms))).mark(raised.Sub(start) <= 3*time.Second)
	if output, err := h.Router.Run(aqmd, "health", "--socket", d.Socket); err == nil || !strings.Contains(output, "flows unshaped") {
		t.Errorf("health says %q", output)
	}
	time.Sleep(4 * time.Second) // which takes in a try
	if losing() != 1 || scrapeOf(t, d).sum("aqmd_shaping", way.String()) != 0 {
		t.Error("the problem ended while its cause was there")
	}
	ended := time.Now()
	endFault()
	back := eventually(t, 20*time.Second, "losing_packets ends", func() bool { return losing() == 0 })
	h.expectShaping(d)
	h.sh(h.Router, aqmd+" health --socket "+d.Socket)

	const twoTries = 4
	meanwhile := stopPings().Between(raised, ended)
	measured(t, fmt.Sprintf("%d of %d pings lost meanwhile; shaping again after %v", meanwhile.Lost(), len(meanwhile), back.Round(100*ms))).
		sound(len(meanwhile) > 0 && meanwhile.Lost() <= twoTries)
}

func TestAFaultyDetourIsLeftAndTriedAgain(t *testing.T) {
	t.Parallel()
	for _, way := range packet.Directions {
		device := "aqmd2" + way.String()[:1]
		for name, fault := range map[string]func(h home) func(){
			"loss on the way in": func(h home) func() {
				return h.addFilter(device, packet.Upload, beforeAqmd, h.loadProgram(nil, verdictDrop))
			},
			"loss on the way back": func(h home) func() {
				return h.addFilter(device, packet.Download, beforeAqmd, h.loadProgram(nil, verdictDrop))
			},
			"a loop": func(h home) func() {
				return h.addFilter(lab.WAN, way, beforeAqmd, h.loadProgram(setField(skbTCIndex, 0), verdictNext))
			},
		} {
			t.Run(way.String()+"/"+name, func(t *testing.T) {
				t.Parallel()
				h := newHome(t)
				h.expectFaultHandled(way, func() func() { return fault(h) })
			})
		}
	}
}
