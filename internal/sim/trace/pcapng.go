package trace

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// blockGuard passes on only whole pcapng blocks of plausible size. On its own,
// pcapgo can take a cut-off file for a complete one, and allocates whatever
// length a damaged block states.
type blockGuard struct {
	r       io.Reader
	order   binary.ByteOrder
	buffer  []byte
	pending []byte
	err     error
	// interfaceBytes is the length of the section's interface blocks, which pcapgo keeps.
	interfaceBytes uint32
}

func (g *blockGuard) Read(p []byte) (int, error) {
	for len(g.pending) == 0 && g.err == nil {
		g.pending, g.err = g.readBlock()
	}
	if len(g.pending) == 0 {
		return 0, g.err
	}
	n := copy(p, g.pending)
	g.pending = g.pending[n:]
	return n, nil
}

// readBlock returns nothing for a block that a replay does not need, since pcapgo would keep some kinds of those.
func (g *blockGuard) readBlock() ([]byte, error) {
	const (
		shortest       = 12         // bytes of an empty block: its type, and its length twice
		longest        = 16 << 20   // bytes; far beyond MaxSize, yet cheap to allocate
		section        = 0x0a0d0d0a // the type of a section header block
		byteOrderMagic = 0x1a2b3c4d // follows a section header's length, in the section's byte order
		description    = 1          // the type of an interface description block
		mostDescribed  = 1 << 20    // bytes of those; thousands of interfaces
		oldPacket      = 2          // the type of the obsolete packet block
		simple         = 3          // the type of a simple packet block, which has no time
		enhanced       = 6          // the type of an enhanced packet block
		capturedAt     = 20         // the offset of the captured length in both kinds of packet block
		dataAt         = 28         // the offset of the packet's bytes in both kinds
	)
	block := slices.Grow(g.buffer[:0], shortest)[:shortest]
	if _, err := io.ReadFull(g.r, block); err != nil {
		return nil, err
	}
	if binary.BigEndian.Uint32(block) == section {
		g.order = binary.LittleEndian
		if binary.BigEndian.Uint32(block[8:]) == byteOrderMagic {
			g.order = binary.BigEndian
		}
	}
	kind := g.order.Uint32(block)
	length := g.order.Uint32(block[4:])
	if length < shortest || length > longest {
		return nil, errors.New("the block's length is damaged")
	}
	block = slices.Grow(block, int(length)-shortest)[:length]
	g.buffer = block
	if _, err := io.ReadFull(g.r, block[shortest:]); errors.Is(err, io.EOF) {
		return nil, io.ErrUnexpectedEOF
	} else if err != nil {
		return nil, err
	}
	switch kind {
	case section:
		g.interfaceBytes = 0
	case description:
		g.interfaceBytes += length
		if g.interfaceBytes > mostDescribed {
			return nil, errors.New("the descriptions of its interfaces are beyond the limit of 1 MiB")
		}
	case simple:
		return nil, errors.New("it has no time, since it is in a simple packet block: a replay needs a capture with times")
	case oldPacket, enhanced:
		if length < dataAt || g.order.Uint32(block[capturedAt:]) > length-dataAt {
			return nil, errors.New("the packet is longer than its block")
		}
	default:
		return nil, nil
	}
	return block, nil
}
