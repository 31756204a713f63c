package sim

import (
	"encoding/binary"

	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/sim/trace"
	"aqmd/internal/sim/workload"
	"aqmd/packet"
	"aqmd/units"
)

// note is the start of a simulated packet: its headers, and as payload what its receiver must know.
type note [noteLen]byte

const (
	flowAt   = len(trace.Header{})
	seqAt    = flowAt + 2
	sentAtAt = seqAt + 8
	flagsAt  = sentAtAt + 8
	noteLen  = flagsAt + 1
)

const (
	pushFlag = 1 << iota
	cwrFlag
)

func (n *note) write(f trace.Flow, p *workload.Packet) {
	header := f.Header(p.Size, packet.TrafficClass(p.ECN))
	copy(n[:], header[:])
	binary.NativeEndian.PutUint16(n[flowAt:], uint16(f))
	binary.NativeEndian.PutUint64(n[seqAt:], uint64(p.Seq))
	binary.NativeEndian.PutUint64(n[sentAtAt:], uint64(p.SentAt))
	n[flagsAt] = 0
	if p.Push {
		n[flagsAt] |= pushFlag
	}
	if p.CWR {
		n[flagsAt] |= cwrFlag
	}
}

func readNote(p *packet.Packet) (trace.Flow, workload.Packet) {
	n := (*note)(p.Frame.Data())
	segment := tcpmodel.Segment{
		Seq:    tcpmodel.Seq(binary.NativeEndian.Uint64(n[seqAt:])),
		SentAt: units.Time(binary.NativeEndian.Uint64(n[sentAtAt:])),
		ECN:    p.Frame.ECN(),
		Push:   n[flagsAt]&pushFlag != 0,
		CWR:    n[flagsAt]&cwrFlag != 0,
	}
	if p.Marked() {
		segment.ECN = packet.CE
	}
	return trace.Flow(binary.NativeEndian.Uint16(n[flowAt:])), workload.Packet{Segment: segment, Size: p.Len}
}
