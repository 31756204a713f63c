package tun

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/ringbuf"

	"aqmd/packet"
)

const (
	// A direction is looked at once in sampleGap, and a flow sampled once in flowGap.
	sampleGap = 62 * time.Microsecond
	flowGap   = time.Millisecond
	flowSlots = 64
	// gateBytes is one direction's next times to look, to sample each slot of flows, and to sample a probe.
	gateBytes, probeGate = 8 * (2 + flowSlots), 8 * (1 + flowSlots)

	// ProbeLength marks an IP packet that is sampled however busy the line is, up to once
	// in flowGap with short bursts. It is odd, as a bare acknowledgement never is.
	ProbeLength packet.Bytes = 77

	// A record has a time, a length, the direction, the link and the start of the frame.
	lengthAt, directionAt, linkAt, headersAt = 8, 12, 13, 16
	headerBytes                              = 144

	// ringBytes holds 100 ms of samples at their highest rate.
	ringBytes = 512 << 10
)

// Sample is the start of a frame at the WAN: an upload as it leaves, after any
// shaping, or a download as it arrives, before any.
type Sample struct {
	// Time is the kernel's, on CLOCK_MONOTONIC.
	Time      packet.Time
	Direction packet.Direction
	Link      packet.Link
	Headers   []byte
}

// Observer has the kernel copy the headers of a bounded sample of frames. That
// costs the packet loops nothing, and works for a direction that is not detoured.
type Observer struct {
	ring, gates *ebpf.Map
	reader      *ringbuf.Reader
	record      ringbuf.Record
}

// NewObserver returns an observer for Open and Watch.
func NewObserver() (o *Observer, err error) {
	o = new(Observer)
	if o.ring, err = newMap(&ebpf.MapSpec{Name: "aqmd_samples", Type: ebpf.RingBuf, MaxEntries: ringBytes}); err == nil {
		o.gates, err = newMap(&ebpf.MapSpec{Name: "aqmd_gates", Type: ebpf.Array, KeySize: 4, ValueSize: 2 * gateBytes, MaxEntries: 1})
	}
	if err == nil {
		o.reader, err = ringbuf.NewReader(o.ring)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up the sampling of headers: %w", err), o.ring.Close(), o.gates.Close())
	}
	o.reader.SetDeadline(time.Unix(1, 0)) // never wait
	return o, nil
}

// Drain hands over the samples that have gathered, which are valid only during the call.
func (o *Observer) Drain(take func(Sample)) {
	const most = ringBytes / (headersAt + headerBytes)
	for count := 0; count < most && o.reader.AvailableBytes() > 0 && o.reader.ReadInto(&o.record) == nil; count++ {
		raw, host := o.record.RawSample, binary.NativeEndian
		take(Sample{
			packet.Time(host.Uint64(raw)), packet.Direction(raw[directionAt]), packet.Link(raw[linkAt]),
			raw[headersAt:][:min(host.Uint32(raw[lengthAt:]), headerBytes)],
		})
	}
}

// Close frees the observer.
func (o *Observer) Close() error {
	return errors.Join(o.reader.Close(), o.ring.Close(), o.gates.Close())
}

// sampling returns the instructions that take a sample if one is due. A nil observer has none.
func (o *Observer) sampling(link packet.Link, d packet.Direction) asm.Instructions {
	if o == nil {
		return nil
	}
	const (
		now, gate, record = asm.R7, asm.R8, asm.R9
		noWakeup          = 1
		probeBurst        = 32
	)
	passGate := func(offset int16, gap time.Duration) asm.Instructions {
		return asm.Instructions{
			asm.LoadMem(asm.R1, gate, offset, asm.DWord),
			asm.JLT.Reg(now, asm.R1, "sampled"),
			asm.Mov.Reg(asm.R1, now),
			asm.Add.Imm(asm.R1, int32(gap)),
			asm.StoreMem(gate, offset, asm.R1, asm.DWord),
		}
	}
	return concat(
		asm.Instructions{asm.FnKtimeGetNs.Call(), asm.Mov.Reg(now, asm.R0), asm.LoadMapValue(gate, o.gates.FD(), uint32(d)*gateBytes)},
		asm.Instructions{
			asm.LoadMem(asm.R1, skb, skbLen, asm.Word),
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
		asm.Instructions{
			asm.Mov.Reg(asm.R1, skb),
			asm.FnGetHashRecalc.Call(),
			asm.And.Imm(asm.R0, flowSlots-1),
			asm.LSh.Imm(asm.R0, 3),
			asm.Add.Reg(gate, asm.R0),
		},
		passGate(8, flowGap),
		asm.Instructions{
			asm.LoadMapPtr(asm.R1, o.ring.FD()).WithSymbol("take"),
			asm.Mov.Imm(asm.R2, headersAt+headerBytes),
			asm.Mov.Imm(asm.R3, 0),
			asm.FnRingbufReserve.Call(),
			asm.JEq.Imm(asm.R0, 0, "sampled"),
			asm.Mov.Reg(record, asm.R0),
			asm.StoreMem(record, 0, now, asm.DWord),
			asm.StoreImm(record, directionAt, int64(d), asm.Byte),
			asm.StoreImm(record, linkAt, int64(link), asm.Byte),
			asm.LoadMem(asm.R4, skb, skbLen, asm.Word),
			asm.StoreMem(record, lengthAt, asm.R4, asm.Word),
			asm.JLT.Imm(asm.R4, 1, "submit"),
			asm.JLE.Imm(asm.R4, headerBytes, "copy"),
			asm.Mov.Imm(asm.R4, headerBytes),
			asm.Mov.Reg(asm.R1, skb).WithSymbol("copy"),
			asm.Mov.Imm(asm.R2, 0),
			asm.Mov.Reg(asm.R3, record),
			asm.Add.Imm(asm.R3, headersAt),
			asm.FnSkbLoadBytes.Call(),
			asm.Mov.Reg(asm.R1, record).WithSymbol("submit"),
			asm.Mov.Imm(asm.R2, noWakeup),
			asm.FnRingbufSubmit.Call(),
		},
		label("sampled"),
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
	if err := w.hook.attach("aqmd_watch", program(o.sampling(wan.Link, d), exit(actContinue))); err != nil {
		return nil, fmt.Errorf("watch the %s of %s: %w", d, wan.Name, err)
	}
	return w, nil
}

// Verify reports whether someone has taken the filter away.
func (w *Watch) Verify() error { return w.hook.verify() }

// Close removes the filter.
func (w *Watch) Close() error { return w.hook.detach() }
