package tun

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"aqmd/packet"
	"aqmd/units"
)

// A record has a time, the frame's length, the direction, the link, any VLAN tag that the kernel keeps apart, and the start of the frame.
const (
	lengthAt    = 8
	directionAt = 12
	linkAt      = 13
	// The type is 0 without a tag.
	vlanTypeAt    = 16
	vlanControlAt = 18
	headersAt     = 24
	// headerBytes holds Ethernet, two VLAN tags, PPPoE, IPv6 and a TCP header with all its options.
	headerBytes = 136
	recordBytes = headersAt + headerBytes
	// recordOverhead is the kernel's own header on each record.
	recordOverhead = 8
)

const (
	// ringBytes holds 100 ms of samples at their highest rate.
	ringBytes = 512 << 10
	// ringLife is how much passes through a ring before it is replaced. On a 32-bit
	// kernel its positions wrap at 4 GiB, and some versions then take no more records.
	ringLife = units.GiB
)

func ringSpec() *ebpf.MapSpec {
	return &ebpf.MapSpec{Name: "aqmd_samples", Type: ebpf.RingBuf, MaxEntries: ringBytes}
}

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
	buffer, err := newMap(ringSpec())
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
	host := binary.NativeEndian
	for range ringBytes / recordBytes {
		if r.reader.AvailableBytes() == 0 || r.reader.ReadInto(&r.record) != nil {
			return
		}
		r.read += recordBytes + recordOverhead
		raw := r.record.RawSample
		take(Sample{
			Time:      packet.Time(host.Uint64(raw)).Add(clockOffset),
			Direction: packet.Direction(raw[directionAt]),
			Link:      packet.Link(raw[linkAt]),
			Headers:   frameOf(raw),
		})
	}
}

// frameOf returns the start of a record's frame as it is on the wire, with its VLAN tag. It changes the record.
func frameOf(record []byte) []byte {
	host := binary.NativeEndian
	length := int(min(host.Uint32(record[lengthAt:]), headerBytes))
	tag := vlanTag{kind: [2]byte(record[vlanTypeAt:]), control: host.Uint16(record[vlanControlAt:])}
	return tag.restore(record[headersAt-tagLen:][:tagLen+length], packet.Link(record[linkAt]))
}

// vlanTag is a tag that the kernel keeps beside a frame.
type vlanTag struct {
	// kind is an EtherType in network order, or 0 for no tag.
	kind    [2]byte
	control uint16
}

// restore is handed a frame with tagLen spare bytes before it, and returns the frame as it is on the wire.
func (t vlanTag) restore(spareAndFrame []byte, link packet.Link) []byte {
	frame := spareAndFrame[tagLen:]
	if t.kind == [2]byte{} || len(frame) < ethernetLen || link != packet.Ethernet {
		return frame
	}
	tagged := spareAndFrame
	copy(tagged, frame[:etherTypeAt])
	copy(tagged[etherTypeAt:], t.kind[:])
	binary.BigEndian.PutUint16(tagged[etherTypeAt+2:], t.control)
	return tagged
}

func (r *sampleRing) close() error {
	if r == nil {
		return nil
	}
	return errors.Join(r.reader.Close(), r.buffer.Close())
}
