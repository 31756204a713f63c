package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
)

// The layout of a pcap file.
const (
	pcapHeaderLen   = 24
	pcapMajorAt     = 4
	pcapMinorAt     = 6
	recordHeaderLen = 16
	capturedLenAt   = 8
	originalLenAt   = 12
)

// asCurrentPcap returns a pcap file as version 2.4, the only one that pcapgo reads.
func asCurrentPcap(r *bufio.Reader) io.Reader {
	const major, currentMinor = 2, 4
	header, err := r.Peek(pcapHeaderLen)
	if err != nil {
		return r // pcapgo reports it
	}
	var order binary.ByteOrder = binary.LittleEndian
	if header[0] == 0xa1 {
		order = binary.BigEndian
	}
	if order.Uint16(header[pcapMajorAt:]) != major || order.Uint16(header[pcapMinorAt:]) >= currentMinor {
		return r
	}
	current := bytes.Clone(header)
	order.PutUint16(current[pcapMinorAt:], currentMinor)
	_, _ = r.Discard(pcapHeaderLen) // Peek has shown that they are there
	return &oldRecords{r: r, order: order, pending: current}
}

// oldRecords puts each record's two lengths in today's order. Before 2.4 they may be the other way round.
type oldRecords struct {
	r     io.Reader
	order binary.ByteOrder
	// pending is the part of a header, and data the bytes of a packet, that are still to be passed on.
	pending []byte
	data    int64
}

func (o *oldRecords) Read(p []byte) (int, error) {
	if len(o.pending) == 0 && o.data == 0 {
		if err := o.readHeader(); err != nil {
			return 0, err
		}
	}
	if len(o.pending) > 0 {
		n := copy(p, o.pending)
		o.pending = o.pending[n:]
		return n, nil
	}
	n, err := o.r.Read(p[:min(int64(len(p)), o.data)])
	o.data -= int64(n)
	return n, err
}

func (o *oldRecords) readHeader() error {
	header := make([]byte, recordHeaderLen)
	if _, err := io.ReadFull(o.r, header); err != nil {
		return err
	}
	first, second := o.order.Uint32(header[capturedLenAt:]), o.order.Uint32(header[originalLenAt:])
	o.order.PutUint32(header[capturedLenAt:], min(first, second))
	o.order.PutUint32(header[originalLenAt:], max(first, second))
	o.pending = header
	o.data = int64(min(first, second))
	return nil
}
