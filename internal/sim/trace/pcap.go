package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"aqmd/units"
)

// The layout of a pcap file, from pcap-savefile(5).
const (
	pcapHeaderLen = 24
	pcapMajorAt   = 4
	pcapMinorAt   = 6
	pcapLinkAt    = 20

	recordHeaderLen = 16
	fractionAt      = 4
	capturedLenAt   = 8
	originalLenAt   = 12
)

// pcapFile reads the records that follow a pcap file's header.
type pcapFile struct {
	r     io.Reader
	order binary.ByteOrder
	link  linkType
	// tick is the unit of a time's fraction of a second.
	tick time.Duration
	// isOld is set before version 2.4, when a record's two lengths may be the other way round.
	isOld  bool
	header [recordHeaderLen]byte
	data   []byte
}

func newPcap(r io.Reader) (format, error) {
	const nanosecondMagic, knownMajor, latestMinor = 0xa1b23c4d, 2, 4
	header := make([]byte, pcapHeaderLen)
	if err := readRest(r, header); err != nil {
		return nil, fmt.Errorf("the pcap header is damaged or cut off: %w", err)
	}
	f := &pcapFile{r: r, order: binary.LittleEndian, tick: time.Microsecond}
	if header[0] == nanosecondMagic>>24 { // both magic numbers start so
		f.order = binary.BigEndian
	}
	if f.order.Uint32(header) == nanosecondMagic {
		f.tick = time.Nanosecond
	}
	major, minor := f.order.Uint16(header[pcapMajorAt:]), f.order.Uint16(header[pcapMinorAt:])
	if major != knownMajor || minor > latestMinor {
		return nil, fmt.Errorf("this is version %d.%d of pcap, and aqmd reads 2.0 to 2.4", major, minor)
	}
	f.isOld = minor < latestMinor
	f.link = linkType(f.order.Uint32(header[pcapLinkAt:])) // the upper half is about checksums
	return &capture{read: f.read}, nil
}

func (f *pcapFile) read() (record, error) {
	if _, err := io.ReadFull(f.r, f.header[:]); err != nil {
		return record{}, err
	}
	field := func(at int) int64 { return int64(f.order.Uint32(f.header[at:])) }
	captured, original := units.Bytes(field(capturedLenAt)), units.Bytes(field(originalLenAt))
	if f.isOld && captured > original {
		captured, original = original, captured
	}
	if captured > original {
		return record{}, errors.New("its lengths are damaged: more was captured than it had")
	}
	if captured > longestRecord {
		return record{}, fmt.Errorf("its length of %v is beyond the limit of %v", captured, MaxSize)
	}
	f.data = slices.Grow(f.data[:0], int(captured))[:captured]
	if err := readRest(f.r, f.data); err != nil {
		return record{}, err
	}
	since1970 := time.Duration(field(0))*time.Second + time.Duration(field(fractionAt))*f.tick
	return record{time: units.Time(since1970), link: f.link, data: f.data, length: original}, nil
}
