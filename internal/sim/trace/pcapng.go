package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"aqmd/units"
)

// The format is that of draft-ietf-opsawg-pcapng.

// blockKind is the type of a block.
type blockKind uint32

const (
	sectionBlock        blockKind = 0x0a0d0d0a
	interfaceBlock      blockKind = 1
	obsoletePacketBlock blockKind = 2
	simplePacketBlock   blockKind = 3
	enhancedPacketBlock blockKind = 6
)

var errDamagedBlock = errors.New("the block is damaged")

// pcapngFile reads the blocks of a pcapng file.
type pcapngFile struct {
	r      io.Reader
	buffer []byte

	// These are of the present section. described is the length of its interfaces' descriptions.
	order      binary.ByteOrder
	interfaces []captureInterface
	described  units.Bytes
}

// newPcapng takes a file that starts with a section header.
func newPcapng(r io.Reader) (format, error) {
	f := &pcapngFile{r: r}
	_, body, err := f.readBlock()
	if err == nil {
		err = f.beginSection(body)
	}
	if err != nil {
		return nil, fmt.Errorf("the pcapng header is damaged or cut off: %w", err)
	}
	return &capture{read: f.read}, nil
}

func (f *pcapngFile) read() (record, error) {
	for {
		kind, body, err := f.readBlock()
		if err != nil {
			return record{}, err
		}
		switch kind {
		case sectionBlock:
			err = f.beginSection(body)
		case interfaceBlock:
			err = f.addInterface(body)
		case simplePacketBlock:
			err = errors.New("it has no time, since it is in a simple packet block: a replay needs a capture with times")
		case obsoletePacketBlock, enhancedPacketBlock:
			return f.recordOf(kind, body)
		}
		if err != nil {
			return record{}, err
		}
	}
}

// readBlock returns a block's type, and what lies between the two copies of its length.
func (f *pcapngFile) readBlock() (kind blockKind, body []byte, err error) {
	const (
		lengthAt, bodyAt, trailerLen = 4, 8, 4
		shortest                     = bodyAt + trailerLen
		byteOrderMagic               = 0x1a2b3c4d // starts a section header's body
	)
	block := slices.Grow(f.buffer[:0], shortest)[:shortest]
	if _, err := io.ReadFull(f.r, block); err != nil {
		return 0, nil, err
	}
	if blockKind(binary.BigEndian.Uint32(block)) == sectionBlock { // which reads the same both ways
		f.order = binary.LittleEndian
		if binary.BigEndian.Uint32(block[bodyAt:]) == byteOrderMagic {
			f.order = binary.BigEndian
		}
		if f.order.Uint32(block[bodyAt:]) != byteOrderMagic {
			return 0, nil, errors.New("the section names no byte order")
		}
	}
	length := units.Bytes(f.order.Uint32(block[lengthAt:]))
	if length < shortest || length > longestRecord {
		return 0, nil, errors.New("the block's length is damaged")
	}
	block = slices.Grow(block, int(length)-shortest)[:length]
	f.buffer = block
	if err := readRest(f.r, block[shortest:]); err != nil {
		return 0, nil, err
	}
	return blockKind(f.order.Uint32(block)), block[bodyAt : length-trailerLen], nil
}

func (f *pcapngFile) beginSection(body []byte) error {
	const majorAt, optionsAt, knownMajor = 4, 16, 1
	if len(body) < optionsAt {
		return errDamagedBlock
	}
	if major := f.order.Uint16(body[majorAt:]); major != knownMajor {
		return fmt.Errorf("this is version %d of pcapng, and aqmd reads version 1", major)
	}
	f.interfaces, f.described = nil, 0
	return nil
}

func (f *pcapngFile) addInterface(body []byte) error {
	const mostDescribed = units.MiB // thousands of interfaces
	const blockFraming = 12
	f.described += units.Bytes(len(body)) + blockFraming
	if f.described > mostDescribed {
		return errors.New("the descriptions of its interfaces are beyond the limit of 1 MiB")
	}
	described, err := parseInterface(body, f.order)
	f.interfaces = append(f.interfaces, described)
	return err
}

func (f *pcapngFile) recordOf(kind blockKind, body []byte) (record, error) {
	const timeAt, capturedAt, originalAt, dataAt = 4, 12, 16, 20
	if len(body) < dataAt || int64(f.order.Uint32(body[capturedAt:])) > int64(len(body)-dataAt) {
		return record{}, errors.New("the packet is longer than its block")
	}
	number := f.order.Uint32(body)
	if kind == obsoletePacketBlock {
		number = uint32(f.order.Uint16(body)) // a count of drops has the other half
	}
	if number >= uint32(len(f.interfaces)) {
		return record{}, fmt.Errorf("it is from interface %d, which the file has not described", number)
	}
	from := &f.interfaces[number]
	ticks := uint64(f.order.Uint32(body[timeAt:]))<<32 | uint64(f.order.Uint32(body[timeAt+4:]))
	at, err := from.timeOf(ticks)
	return record{
		time: at, link: from.link,
		data: body[dataAt:][:f.order.Uint32(body[capturedAt:])], length: units.Bytes(f.order.Uint32(body[originalAt:])),
	}, err
}
