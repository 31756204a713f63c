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
	// recordOverhead is the kernel's own header on each sample.
	recordOverhead = 8
	// ringLife is how much passes through a ring before it is replaced. On a 32-bit
	// kernel its positions wrap at 4 GiB, and some versions then take no more records.
	ringLife = units.GiB
)

// sampleRing is a ring buffer that the programs write samples to.
type sampleRing struct {
	buffer *ebpf.Map
	reader *ringbuf.Reader
	record ringbuf.Record
	// read is how far the ring's positions have moved.
	read packet.Bytes
}

// newSampleRing makes a ring and puts it in holder. No program writes to the ring before it once that has returned.
func newSampleRing(holder *ebpf.Map) (*sampleRing, error) {
	buffer, err := bpf.NewRing()
	if err != nil {
		return nil, err
	}
	reader, err := ringbuf.NewReader(buffer)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read the ring of samples: %w", err), buffer.Close())
	}
	reader.SetDeadline(time.Unix(1, 0)) // never wait
	r := &sampleRing{buffer: buffer, reader: reader}
	if err := holder.Put(uint32(0), buffer); err != nil {
		return nil, errors.Join(fmt.Errorf("hand the ring of samples to the programs: %w", err), r.close())
	}
	return r, nil
}

// drain hands over at most one ring's worth of samples, with their times moved by clockOffset.
func (r *sampleRing) drain(clockOffset time.Duration, take func(Sample)) {
	for range bpf.RingBytes / sampleSize {
		if r.reader.AvailableBytes() == 0 || r.reader.ReadInto(&r.record) != nil {
			return
		}
		r.read += sampleSize + recordOverhead
		take(decodeSample(r.record.RawSample, clockOffset))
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

func (r *sampleRing) close() error {
	return errors.Join(r.reader.Close(), r.buffer.Close())
}
