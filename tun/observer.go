package tun

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"aqmd/packet"
)

const (
	// sampleGap is the least time between two looks at a direction. It bounds the cost at any packet rate.
	sampleGap = 62 * time.Microsecond
	// flowGap is the least time between two samples of a flow: one tick of a TCP timestamp clock.
	flowGap = time.Millisecond
	// flowSlots is how many flows are told apart. A home has fewer that are busy at once.
	flowSlots = 64
	// probeBurst is how many probes in a row are sampled: one for each reflector, and to spare.
	probeBurst = 32

	// Each direction has its own gate, then a gate for each slot of flows, then a gate for probes.
	probeGate = 8 * (1 + flowSlots)
	gateBytes = probeGate + 8

	// ProbeLength marks an IP packet that is sampled however busy the line is, up to once
	// in flowGap with short bursts. It is odd, as a bare acknowledgement never is.
	ProbeLength packet.Bytes = 77
)

// Sample is the start of a frame at the WAN: an upload as it leaves, after any
// shaping, or a download as it arrives, before any.
type Sample struct {
	// Time is when the kernel saw the frame, on the caller's CLOCK_MONOTONIC.
	Time      packet.Time
	Direction packet.Direction
	Link      packet.Link
	Headers   []byte
}

// Observer has the kernel copy the headers of a bounded sample of frames. That
// costs the packet loops nothing, and works for a direction that is not detoured.
// It also holds what both directions must share: the exempt addresses, and the uploads' marks.
type Observer struct {
	// rings holds the one ring that the programs write to.
	rings *ebpf.Map
	ring  *sampleRing
	// renewAfter is how much is read from a ring before a new one takes its place.
	renewAfter packet.Bytes
	gates      *ebpf.Map
	// pattern holds one answerPattern.
	pattern     *ebpf.Map
	connections connections
	// clockOffset is how far the caller's clock is ahead of the kernel's.
	clockOffset time.Duration
}

// NewObserver returns an observer for Open and Watch.
func NewObserver() (*Observer, error) {
	o := &Observer{renewAfter: ringLife}
	if err := o.create(); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the sampling of headers: %w", err), o.Close())
	}
	return o, nil
}

func (o *Observer) create() (err error) {
	o.clockOffset, err = clockOffset()
	if err != nil {
		return err
	}
	o.gates, err = newMap(&ebpf.MapSpec{Name: "aqmd_gates", Type: ebpf.Array, KeySize: 4, ValueSize: 2 * gateBytes, MaxEntries: 1})
	if err != nil {
		return err
	}
	if err := o.connections.create(); err != nil {
		return err
	}
	o.pattern, err = newMap(patternSpec())
	if err != nil {
		return err
	}
	o.rings, err = newMap(&ebpf.MapSpec{Name: "aqmd_rings", Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: ringSpec()})
	if err != nil {
		return err
	}
	o.ring, err = newSampleRing(o.rings)
	return err
}

// Drain hands over the samples that have gathered, which are valid only during the call.
func (o *Observer) Drain(take func(Sample)) {
	o.ring.drain(o.clockOffset, take)
	if o.ring.read < o.renewAfter {
		return
	}
	fresh, err := newSampleRing(o.rings)
	if err != nil {
		return // the old ring has room for many more tries
	}
	o.ring.drain(o.clockOffset, take)
	_ = o.ring.close() // nothing depends on it any more
	o.ring = fresh
}

// Close frees the observer.
func (o *Observer) Close() error {
	return errors.Join(o.ring.close(), o.rings.Close(), o.gates.Close(), o.pattern.Close(), o.connections.close())
}

// sampling is the part of a program that takes a sample if one is due. It needs the time in
// the register now. A nil observer has none.
//
//	if the frame is a download that Intercept describes: take it, and drop the frame
//	if the frame has a probe's length and the probes' gate is open: take it
//	else if the direction's gate or the gate of the frame's flow is shut: go on
//
// A gate is the time before which it lets no frame through.
func (o *Observer) sampling(link packet.Link, d packet.Direction) code {
	if o == nil {
		return nil
	}
	const gate = asm.R8
	passGate := func(offset int16, gap time.Duration) code {
		return code{
			asm.LoadMem(asm.R1, gate, offset, asm.DWord),
			asm.JLT.Reg(now, asm.R1, "sampled"),
			asm.Mov.Reg(asm.R1, now),
			asm.Add.Imm(asm.R1, int32(gap)),
			asm.StoreMem(gate, offset, asm.R1, asm.DWord),
		}
	}
	return concat(
		when(d == packet.Download, o.jumpUnlessAnswer("no answer"), o.record(link, d, "answer"), exit(actDrop), label("no answer")),
		code{
			asm.LoadMapValue(gate, o.gates.FD(), uint32(d)*gateBytes),
			field(asm.R1, skbLen),
			asm.JNE.Imm(asm.R1, int32(link.HeaderLen()+ProbeLength), "ordinary"),
			asm.LoadMem(asm.R1, gate, probeGate, asm.DWord),
			asm.JLT.Reg(now, asm.R1, "ordinary"),
			asm.Mov.Reg(asm.R2, now),
			asm.Sub.Imm(asm.R2, int32(probeBurst*flowGap)),
			asm.JGT.Reg(asm.R1, asm.R2, "spend"),
			asm.Mov.Reg(asm.R1, asm.R2),
			asm.Add.Imm(asm.R1, int32(flowGap)).WithSymbol("spend"),
			asm.StoreMem(gate, probeGate, asm.R1, asm.DWord),
			asm.Ja.Label("take"),
		},
		label("ordinary"),
		passGate(0, sampleGap),
		callOnPacket(asm.FnGetHashRecalc),
		code{
			asm.And.Imm(asm.R0, flowSlots-1),
			asm.LSh.Imm(asm.R0, 3),
			asm.Add.Reg(gate, asm.R0),
		},
		passGate(8, flowGap),
		label("take"),
		o.record(link, d, "sample"),
		label("sampled"),
	)
}

// record copies the time and the frame's start into the ring, if that has room. The name keeps its labels apart from another copy's.
func (o *Observer) record(link packet.Link, d packet.Direction, name string) code {
	const (
		record   = asm.R9
		noWakeup = 1 // BPF_RB_NO_WAKEUP
	)
	tagged, copying, submit, done := name+": tagged", name+": copy", name+": submit", name+": done"
	return concat(
		code{asm.Mov.Imm(asm.R1, 0)},
		lookUp(o.rings, done),
		code{
			asm.Mov.Reg(asm.R1, asm.R0),
			asm.Mov.Imm(asm.R2, recordBytes),
			asm.Mov.Imm(asm.R3, 0),
			asm.FnRingbufReserve.Call(),
			asm.JEq.Imm(asm.R0, 0, done),
			asm.Mov.Reg(record, asm.R0),
			asm.StoreMem(record, 0, now, asm.DWord),
			asm.StoreImm(record, directionAt, int64(d), asm.Byte),
			asm.StoreImm(record, linkAt, int64(link), asm.Byte),

			field(asm.R1, skbVLANPresent),
			asm.JEq.Imm(asm.R1, 0, tagged),
			field(asm.R1, skbVLANControl),
			asm.StoreMem(record, vlanControlAt, asm.R1, asm.Half),
			field(asm.R1, skbVLANType),
			asm.StoreMem(record, vlanTypeAt, asm.R1, asm.Half).WithSymbol(tagged),

			field(asm.R4, skbLen),
			asm.StoreMem(record, lengthAt, asm.R4, asm.Word),
			asm.JLT.Imm(asm.R4, 1, submit),
			asm.JLE.Imm(asm.R4, headerBytes, copying),
			asm.Mov.Imm(asm.R4, headerBytes),
			asm.Mov.Reg(asm.R1, skb).WithSymbol(copying),
			asm.Mov.Imm(asm.R2, 0),
			asm.Mov.Reg(asm.R3, record),
			asm.Add.Imm(asm.R3, headersAt),
			asm.FnSkbLoadBytes.Call(),
			asm.Mov.Reg(asm.R1, record).WithSymbol(submit),
			asm.Mov.Imm(asm.R2, noWakeup),
			asm.FnRingbufSubmit.Call(),
		},
		label(done),
	)
}

// watchProgram runs on the WAN's hook of a direction that is left alone.
//
//	continue if the packet is exempt, and otherwise note an upload's mark
//	take a sample if one is due, and continue
func (o *Observer) watchProgram(link packet.Link, d packet.Direction) code {
	return program(
		code{asm.FnKtimeGetNs.Call(), asm.Mov.Reg(now, asm.R0)},
		o.sorting(link, d, "continue"),
		o.sampling(link, d),
		label("continue"),
		exit(actContinue),
	)
}

// Watch is a direction that is sampled, and otherwise left alone.
type Watch struct{ hook hook }

// Watch samples one direction of wan.
func (o *Observer) Watch(wan WAN, d packet.Direction) (*Watch, error) {
	if err := wan.CheckHooks(); err != nil {
		return nil, err
	}
	w := &Watch{hook{wan.Index, d}}
	if err := w.hook.attach("aqmd_watch", o.watchProgram(wan.Link, d)); err != nil {
		return nil, fmt.Errorf("watch the %s of %s: %w", d, wan.Name, err)
	}
	return w, nil
}

// Verify reports whether someone has taken the filter away.
func (w *Watch) Verify() error { return w.hook.verify() }

// Close removes the filter.
func (w *Watch) Close() error { return w.hook.detach() }
