package detour

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// oneFrameDevice returns the same frame from every read, and keeps the latest write.
type oneFrameDevice struct {
	Device
	frame, written []byte
	writtenPieces  int
}

func (d *oneFrameDevice) Read(pieces [][]byte) (n int, err error) {
	for _, piece := range pieces {
		n += copy(piece, d.frame[n:])
	}
	return n, nil
}

func (d *oneFrameDevice) Write(pieces [][]byte) error {
	d.written, d.writtenPieces = bytes.Join(pieces, nil), len(pieces)
	return nil
}

// diverted returns a frame as the device hands it over, with sequence number 1 in a VLAN tag.
func diverted(link packet.Link, frame []byte) []byte {
	if link == packet.RawIP {
		frame = append(make([]byte, ethernetLen), frame...)
	}
	tag := binary.BigEndian.AppendUint32(nil, unix.ETH_P_8021Q<<16|1)
	return slices.Concat(frame[:etherTypeAt], tag, frame[etherTypeAt:])
}

func TestBothReadsGiveTheFrameAsItWasAtTheWAN(t *testing.T) {
	for _, link := range []packet.Link{packet.Ethernet, packet.RawIP} {
		for _, size := range []int{0, 1400, 9000} {
			want := packettest.Frame{Link: link, Payload: bytes.Repeat([]byte{1, 2, 3}, size/3)}.Bytes()
			port := &Port{device: &oneFrameDevice{frame: diverted(link, want)}, shared: new(bpf.Shared), link: link}
			// After a long frame, the next one is read in another way.
			for range 2 {
				buf := make([]byte, 10_000)
				if start, n, err := port.ReadInPlace(buf); err != nil || !bytes.Equal(buf[start:start+n], want) {
					t.Errorf("link %d: of %d bytes, ReadInPlace gives %d others from %d on, and %v", link, len(want), n, start, err)
				}
				buf = make([]byte, 10_000)
				if n, err := port.Read(buf); err != nil || !bytes.Equal(buf[:n], want) {
					t.Errorf("link %d: of %d bytes, Read gives %d others, and %v", link, len(want), n, err)
				}
			}
		}
	}
}

func TestAFrameThatDoesNotFitIsLostAndNotCutShort(t *testing.T) {
	port := &Port{device: &oneFrameDevice{frame: diverted(packet.Ethernet, testFrame)}, shared: new(bpf.Shared)}
	for room := len(testFrame) - 10; room < len(testFrame)+10; room++ {
		buf := make([]byte, room)
		if start, n, err := port.ReadInPlace(buf); err != nil || n != 0 && !bytes.Equal(buf[start:start+n], testFrame) {
			t.Errorf("with room for %d bytes, ReadInPlace gives %d of %d, and %v", room, n, len(testFrame), err)
		}
		fits := room > len(testFrame)+tagLen
		if n, err := port.Read(buf); err != nil || (n != 0) != fits || fits && !bytes.Equal(buf[:n], testFrame) {
			t.Errorf("with room for %d bytes, Read gives %d of %d, and %v", room, n, len(testFrame), err)
		}
	}
}

func TestAWriteInPlaceSendsTheSameInOnePieceAndLeavesTheFrameAsItWas(t *testing.T) {
	copied, inPlace := new(oneFrameDevice), new(oneFrameDevice)
	for _, device := range []*oneFrameDevice{copied, inPlace} {
		port := &Port{device: device, shared: new(bpf.Shared)}
		if device == inPlace {
			port.WriteInPlace()
		}
		frame := bytes.Clone(testFrame)
		if err := port.Write([][]byte{frame}); err != nil || !bytes.Equal(frame, testFrame) {
			t.Errorf("the write gives %v, and leaves a frame that starts with %x", err, frame[:ethernetLen])
		}
	}
	if inPlace.writtenPieces != 1 || !bytes.Equal(inPlace.written, copied.written) {
		t.Errorf("in place, %d pieces start with %x, and not with %x", inPlace.writtenPieces, inPlace.written[:ethernetLen], copied.written[:ethernetLen])
	}
}
