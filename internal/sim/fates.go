package sim

import (
	"bufio"
	"io"
	"strconv"

	"aqmd/units"
)

// fate is what became of a packet.
type fate struct {
	dropped bool
	// marked is set if the packet arrived without the ECN mark CE and left with it.
	marked bool
	// depart is when the packet's transmission began. It is 0 for a dropped packet.
	depart units.Time
}

// fateLog writes fates as CSV, in the order of arrival. It holds only those
// that wait for the oldest packet still in the queue. A nil log does nothing.
type fateLog struct {
	out     *bufio.Writer // keeps its first error for flush
	written uint64
	waiting map[uint64]fate
}

func newFateLog(w io.Writer) *fateLog {
	if w == nil {
		return nil
	}
	log := &fateLog{out: bufio.NewWriterSize(w, 64<<10), waiting: map[uint64]fate{}}
	_, _ = log.out.WriteString("fate,depart_ns\n")
	return log
}

func (l *fateLog) settle(arrival uint64, f fate) {
	if l == nil {
		return
	}
	if arrival != l.written {
		l.waiting[arrival] = f
		return
	}
	for due := true; due; f, due = l.waiting[l.written] {
		delete(l.waiting, l.written)
		l.written++
		_, _ = l.out.Write(f.appendRow(l.out.AvailableBuffer()))
	}
}

func (l *fateLog) flush() error {
	if l == nil {
		return nil
	}
	return l.out.Flush()
}

func (f fate) appendRow(row []byte) []byte {
	switch {
	case f.dropped:
		return append(row, "dropped,\n"...)
	case f.marked:
		row = append(row, "marked,"...)
	default:
		row = append(row, "sent,"...)
	}
	return append(strconv.AppendInt(row, int64(f.depart), 10), '\n')
}
