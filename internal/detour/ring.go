package detour

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
	"aqmd/units"
)

const (
	sampleSize = packet.Bytes(unsafe.Sizeof(bpf.Sample{}))
	// recordOverhead is the kernel's own header on each record.
	recordOverhead = 8
	// ringLife is how much passes through a ring before it is replaced. On a 32-bit
	// kernel its positions wrap at 4 GiB, and some versions then take no more records.
	ringLife = units.GiB
)

// ring is a ring buffer that the programs write to.
type ring struct {
	buffer *ebpf.Map
	reader *ringbuf.Reader
	record ringbuf.Record
	// read is how far the ring's positions have moved.
	read packet.Bytes
}

// newRing makes a ring and puts it in holder.
func newRing(holder bpf.RingHolder) (*ring, error) {
	buffer, err := holder.NewRing()
	if err != nil {
		return nil, err
	}
	reader, err := ringbuf.NewReader(buffer)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read a ring buffer: %w", err), buffer.Close())
	}
	reader.SetDeadline(time.Unix(1, 0)) // never wait
	r := &ring{buffer: buffer, reader: reader}
	if err := holder.Hold(buffer); err != nil {
		return nil, errors.Join(fmt.Errorf("hand a ring buffer to the programs: %w", err), r.close())
	}
	return r, nil
}

// next returns a record that is valid until the next call, or nil if there is none.
func (r *ring) next() []byte {
	if r.reader.AvailableBytes() == 0 || r.reader.ReadInto(&r.record) != nil {
		return nil
	}
	r.read += packet.Bytes(len(r.record.RawSample)) + recordOverhead
	return r.record.RawSample
}

// drainSamples hands over at most one ring's worth, with their times moved by clockOffset.
func (r *ring) drainSamples(clockOffset time.Duration, take func(Sample)) {
	for range bpf.RingBytes / sampleSize {
		record := r.next()
		if record == nil {
			return
		}
		take(decodeSample(record, clockOffset))
	}
}

// decodeSample puts the frame's VLAN tag back, within the record.
func decodeSample(record []byte, clockOffset time.Duration) Sample {
	raw := (*bpf.Sample)(unsafe.Pointer(unsafe.SliceData(record[:sampleSize])))
	s := Sample{Time: raw.Time.Add(clockOffset), Direction: packet.Upload, Link: packet.Ethernet}
	if raw.Download {
		s.Direction = packet.Download
	}
	if raw.RawIP {
		s.Link = packet.RawIP
	}
	const startAt = unsafe.Offsetof(raw.Start)
	length := min(raw.Length, bpf.SampleBytes)
	s.Headers = restoreTag(raw.VLAN, record[startAt-tagLen:][:tagLen+length], s.Link)
	return s
}

func (r *ring) close() error {
	return errors.Join(r.reader.Close(), r.buffer.Close())
}
