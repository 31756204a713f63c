package sim

import (
	"bufio"
	"errors"
	"io"
	"strconv"

	"aqmd/internal/sim/trace"
	"aqmd/packet"
	"aqmd/units"
)

// Logs is where to write a row of CSV for each packet, in the order of arrival. Either may be nil.
type Logs struct {
	// Fates gets what became of it. Packets gets its arrival too, in the columns of a trace.
	Fates, Packets io.Writer
}

// fate is what became of a packet.
type fate struct {
	dropped bool
	// marked is set if the packet arrived without the ECN mark CE and left with it.
	marked bool
	// depart is when the packet's transmission began. It is 0 for a dropped packet.
	depart units.Time
}

type row struct {
	arrival units.Time
	size    units.Bytes
	flow    trace.Flow
	ecn     packet.ECN
	settled bool
	fate
}

// packetLog holds only the rows that wait for the oldest packet still in the queue. A nil log does nothing.
type packetLog struct {
	fates, packets *bufio.Writer // each keeps its first error for flush
	written        uint64
	waiting        map[uint64]row
	// captured numbers the flows of a capture as they appear.
	captured map[packet.Key]trace.Flow
}

func newPacketLog(logs Logs) *packetLog {
	if logs == (Logs{}) {
		return nil
	}
	return &packetLog{
		fates:   startCSV(logs.Fates, "fate,depart_ns\n"),
		packets: startCSV(logs.Packets, "time_ns,size,flow,ecn,fate,depart_ns\n"),
		waiting: map[uint64]row{}, captured: map[packet.Key]trace.Flow{},
	}
}

func startCSV(w io.Writer, heading string) *bufio.Writer {
	if w == nil {
		return nil
	}
	out := bufio.NewWriterSize(w, 64<<10)
	_, _ = out.WriteString(heading)
	return out
}

func (l *packetLog) arrived(a *trace.Arrival, f *packet.Frame) {
	if l == nil || l.packets == nil {
		return
	}
	flow := a.Flow
	if !a.Numbered {
		if _, seen := l.captured[f.Key]; !seen {
			l.captured[f.Key] = trace.Flow(len(l.captured))
		}
		flow = l.captured[f.Key]
	}
	l.waiting[a.Index] = row{arrival: a.Time, size: a.Size, flow: flow, ecn: f.ECN()}
}

func (l *packetLog) settle(index uint64, f fate) {
	if l == nil {
		return
	}
	r := l.waiting[index]
	r.fate = f
	r.settled = true
	if index != l.written {
		l.waiting[index] = r
		return
	}
	for ; r.settled; r = l.waiting[l.written] {
		delete(l.waiting, l.written)
		l.written++
		if l.fates != nil {
			_, _ = l.fates.Write(r.appendFate(l.fates.AvailableBuffer()))
		}
		if l.packets != nil {
			_, _ = l.packets.Write(r.appendFate(r.appendArrival(l.packets.AvailableBuffer())))
		}
	}
}

func (l *packetLog) flush() (err error) {
	if l == nil {
		return nil
	}
	for _, out := range []*bufio.Writer{l.fates, l.packets} {
		if out != nil {
			err = errors.Join(err, out.Flush())
		}
	}
	return err
}

func (r *row) appendArrival(text []byte) []byte {
	for _, cell := range [...]int64{int64(r.arrival), int64(r.size), int64(r.flow), int64(r.ecn)} {
		text = append(strconv.AppendInt(text, cell, 10), ',')
	}
	return text
}

func (f fate) appendFate(text []byte) []byte {
	switch {
	case f.dropped:
		return append(text, "dropped,\n"...)
	case f.marked:
		text = append(text, "marked,"...)
	default:
		text = append(text, "sent,"...)
	}
	return append(strconv.AppendInt(text, int64(f.depart), 10), '\n')
}
