package packet_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

type recorder struct {
	frames [][]byte
	pieces int
	err    error
}

func (r *recorder) Write(pieces [][]byte) error {
	r.frames = append(r.frames, slices.Concat(pieces...))
	r.pieces += len(pieces)
	return r.err
}

// send writes packets through a batch, and releases them.
func send(pool *packet.Pool, virtio bool, packets []*packet.Packet) [][]byte {
	var out recorder
	batch := packet.Batch{Virtio: virtio, JoinUDP: true}
	flush := func() {
		written, _ := batch.Flush(&out)
		for p := written.Pop(); p != nil; p = written.Pop() {
			pool.Release(p)
		}
	}
	for _, p := range packets {
		for !batch.Add(p) {
			flush()
		}
	}
	flush()
	return out.frames
}

func noise(n int) []byte {
	data := make([]byte, n)
	random := packettest.Random(7)
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	return data
}

// piece returns what gopacket makes of segments first to last of f.
func piece(f packettest.Frame, size, first, last int, class packet.TrafficClass) packettest.Frame {
	end := min((last+1)*size, len(f.Payload))
	if f.TCP != nil {
		tcp := *f.TCP
		tcp.Seq += uint32(first * size)
		if end < len(f.Payload) {
			tcp.PSH, tcp.FIN = false, false
		}
		f.TCP = &tcp
	}
	f.Payload = f.Payload[first*size : end]
	f.ID += uint16(first)
	f.Class = class
	return f
}

// Each write must be, byte for byte, what an independent encoder makes of the same segments.
func TestSegmentsWithDropsAndMarksInTheMiddle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := drawFrame(t)
		size := rapid.IntRange(300, 1448).Draw(t, "segment size")
		f.Payload = noise(rapid.IntRange(1, 65000).Draw(t, "payload"))
		pool := packettest.NewPool()
		type stretch struct {
			first, last int
			class       packet.TrafficClass
		}
		var kept []*packet.Packet
		var want []stretch
		for i, p := range packettest.Take(pool, f.Link, true, f.Offloaded(size)) {
			if alone := piece(f, size, i, i, 0).Bytes(); int(p.Len) != len(alone) {
				t.Fatalf("segment %d has length %d, want %d", i, p.Len, len(alone))
			}
			class := f.Class
			switch rapid.SampledFrom([]string{"send", "send", "send", "send", "drop", "mark", "wash"}).Draw(t, "fate") {
			case "drop":
				pool.Release(p)
				continue
			case "mark":
				if class&3 != 0 {
					class |= 3
				}
				p.MarkCE()
			case "wash":
				class &= 3
				p.Wash()
			}
			kept = append(kept, p)
			if n := len(want) - 1; n >= 0 && want[n].last == i-1 && want[n].class == class {
				want[n].last = i
			} else {
				want = append(want, stretch{i, i, class})
			}
		}
		got := send(pool, true, kept)
		if len(got) != len(want) || pool.Held() != 0 {
			t.Fatalf("%d writes, want %d; %d bytes still held", len(got), len(want), pool.Held())
		}
		for i, w := range want {
			expected := piece(f, size, w.first, w.last, w.class)
			if !sameOffloaded(got[i], expected.Offloaded(size)) {
				t.Fatalf("write %d:\n got %.140x\nwant %.140x", i, got[i], expected.Offloaded(size))
			}
			if w.first == w.last && !bytes.Equal(finishChecksum(got[i], f.TCP == nil), expected.Bytes()) {
				t.Fatalf("segment %d has a wrong checksum once finished", w.first)
			}
		}
	})
}

// sameOffloaded ignores the virtio header's length hint.
func sameOffloaded(a, b []byte) bool { return bytes.Equal(a[:2], b[:2]) && bytes.Equal(a[4:], b[4:]) }

// finishChecksum does what a network card does with a virtio header.
func finishChecksum(written []byte, udp bool) []byte {
	start, offset := binary.NativeEndian.Uint16(written[6:]), binary.NativeEndian.Uint16(written[8:])
	frame := slices.Clone(written[packet.VirtioLen:])
	checksum := ^packettest.Sum(frame[start:])
	if udp && checksum == 0 {
		checksum = 0xffff
	}
	binary.BigEndian.PutUint16(frame[start+offset:], checksum)
	return frame
}

func TestAPlainFrameLeavesInOnePieceWhereverItWasRead(t *testing.T) {
	// The longer frame stays in the buffer that it was read into.
	for _, size := range []int{1000, 60_000} {
		for _, start := range []int{0, 4, 18} {
			want := append(make([]byte, packet.VirtioLen), packettest.Frame{Payload: noise(size)}.Bytes()...)
			pool := packettest.NewPool()
			packets := pool.TakeAt(start, copy(pool.Buffer()[start:], want), packet.Ethernet, true)
			var out recorder
			batch := packet.Batch{Virtio: true}
			batch.Add(packets.Pop())
			batch.Flush(&out)
			if out.pieces != 1 || !bytes.Equal(out.frames[0], want) {
				t.Errorf("%d bytes from %d on leave as %d bytes in %d pieces", len(want), start, len(out.frames[0]), out.pieces)
			}
		}
	}
}

func TestAFrameThatCameWithoutAVirtioHeaderGetsOne(t *testing.T) {
	pool := packettest.NewPool()
	frame := packettest.Frame{Payload: noise(100)}.Bytes()
	got := send(pool, true, packettest.Take(pool, packet.Ethernet, false, frame))[0]
	if want := append(make([]byte, packet.VirtioLen), frame...); !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
}

func TestMarkingAPlainFrame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := drawFrame(t)
		pool := packettest.NewPool()
		packets := packettest.Take(pool, f.Link, false, f.Bytes())
		capable := f.Class&3 != 0
		if packets[0].MarkCE() != capable {
			t.Fatalf("marking class %#x did not return %v", f.Class, capable)
		}
		if capable {
			f.Class |= 3
		}
		if got := send(pool, false, packets)[0]; !bytes.Equal(got, f.Bytes()) {
			t.Fatalf("got  %x\nwant %x", got, f.Bytes())
		}
	})
}

func TestInterleavedFramesAreJoinedAgain(t *testing.T) {
	pool := packettest.NewPool()
	a := packettest.Frame{TCP: &layers.TCP{ACK: true}, Payload: noise(3000)}
	b := packettest.Frame{Src: src6, Dst: dst6, Payload: noise(3000)}
	as, bs := packettest.Take(pool, a.Link, true, a.Offloaded(1000)), packettest.Take(pool, b.Link, true, b.Offloaded(1000))
	got := send(pool, true, []*packet.Packet{as[0], bs[0], as[1], bs[1], bs[2], as[2]})
	if len(got) != 2 || !sameOffloaded(got[0], a.Offloaded(1000)) || !sameOffloaded(got[1], b.Offloaded(1000)) {
		t.Errorf("%d writes, want the two frames as they came", len(got))
	}
}

func TestARefusedWriteHandsItsPacketsBack(t *testing.T) {
	var batch packet.Batch
	p := packettest.Take(packettest.NewPool(), packet.RawIP, false, []byte("junk"))[0]
	batch.Add(p)
	if written, failed := batch.Flush(&recorder{err: errors.New("refused")}); written.Head() != nil || failed.Head() != p {
		t.Error("the packet is not among the failed")
	}
}

func TestASmallFramePinsLittle(t *testing.T) {
	for _, size := range []int{0, 1400, 5000, 20000, 60000} {
		pool := packettest.NewPool()
		packettest.Take(pool, packet.Ethernet, false, packettest.Frame{Payload: noise(size)}.Bytes())
		if held := int(pool.Held()); held < size || held > 2*size+1024 {
			t.Errorf("a payload of %d holds %d bytes", size, held)
		}
	}
}

// finished returns a frame with its unfinished checksum filled in, or nil if it has none.
func finished(data []byte) []byte {
	frame := slices.Clone(data[packet.VirtioLen:])
	start := int(binary.NativeEndian.Uint16(data[6:]))
	field := start + int(binary.NativeEndian.Uint16(data[8:]))
	if data[0]&1 == 0 || field+2 > len(frame) {
		return nil
	}
	binary.BigEndian.PutUint16(frame[field:], cmp.Or(^packettest.Sum(frame[start:]), 0xffff))
	return append(make([]byte, packet.VirtioLen), frame...)
}

func TestOnlyATunnelsInnerChecksumIsFinished(t *testing.T) {
	inner := packettest.Frame{Link: packet.RawIP, Src: src6, Dst: dst6, TCP: &layers.TCP{ACK: true}, Payload: noise(51)}
	unfinished := inner.Offloaded(1000)
	if got := send(packettest.NewPool(), true, packettest.Take(packettest.NewPool(), packet.RawIP, true, unfinished)); !bytes.Equal(got[0], unfinished) {
		t.Errorf("outside a tunnel it became %x", got[0])
	}
	for name, wrap := range map[string]func([]byte) []byte{
		"in UDP": func(ip []byte) []byte { return packettest.Frame{Link: packet.RawIP, Payload: ip}.Bytes() },
		"6in4": func(ip []byte) []byte {
			outer := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolIPv6, SrcIP: []byte{192, 0, 2, 1}, DstIP: []byte{192, 0, 2, 2}}
			return packettest.Encode(outer, gopacket.Payload(ip))
		},
	} {
		virtio := slices.Clone(unfinished[:packet.VirtioLen])
		frame := wrap(unfinished[packet.VirtioLen:])
		const tcpStart = 40
		outerLen := len(frame) - len(inner.Bytes())
		binary.NativeEndian.PutUint16(virtio[6:], uint16(outerLen+tcpStart))
		pool := packettest.NewPool()
		got := send(pool, true, packettest.Take(pool, packet.RawIP, true, append(virtio, frame...)))[0]
		if got[0] != 0 || !bytes.Equal(got[packet.VirtioLen+outerLen:], inner.Bytes()) {
			t.Errorf("%s it became %x", name, got)
		}
	}
}

// Whatever is read, its segments account for every byte, and the frame leaves whole.
func checkAnyFrame(link packet.Link, data []byte) error {
	if len(data) < packet.VirtioLen || len(data) > 65536 {
		return nil
	}
	pool := packettest.NewPool()
	packets := packettest.Take(pool, link, true, data)
	frame := packets[0].Frame
	count := len(packets)
	if tcp := frame.TCP(frame.Data()); tcp != nil {
		tcp.Options()
	}
	frame.Connection()
	if n := packets[0].NetworkLen(); n < 0 || n > packets[0].Len {
		return errors.New("impossible IP length")
	}
	got := send(pool, true, packets)
	switch {
	case len(got) != 1 || len(got[0]) != len(data) || pool.Held() != 0:
		return errors.New("bytes were lost or added")
	case count == 1 && !bytes.Equal(got[0][1:], data[1:]) && !bytes.Equal(got[0], finished(data)):
		return errors.New("an opaque frame was changed")
	}
	return nil
}

func TestDamagedFrames(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := drawFrame(t)
		f.Payload = noise(rapid.IntRange(0, 400).Draw(t, "payload"))
		data := f.Offloaded(100)
		for range 50 {
			damaged := slices.Clone(data[:rapid.IntRange(1, len(data)).Draw(t, "length")])
			for range 3 {
				damaged[rapid.IntRange(0, min(len(damaged)-1, 110)).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
			}
			if err := checkAnyFrame(f.Link, damaged); err != nil {
				t.Fatalf("%v: %x", err, damaged)
			}
		}
	})
}

func FuzzFrame(f *testing.F) {
	f.Add(false, packettest.Frame{VLANs: 2, PPPoE: true, TCP: &layers.TCP{ACK: true}, Payload: noise(50)}.Offloaded(20))
	f.Add(true, packettest.Frame{Link: packet.RawIP, Src: src6, Dst: dst6, Extension: true, Payload: noise(50)}.Offloaded(20))
	f.Fuzz(func(t *testing.T, raw bool, data []byte) {
		link := packet.Ethernet
		if raw {
			link = packet.RawIP
		}
		if err := checkAnyFrame(link, data); err != nil {
			t.Fatal(err)
		}
	})
}

// singly returns the segments of f as a sender without offloads makes them.
func singly(pool *packet.Pool, f packettest.Frame, size int, offloaded bool) (packets []*packet.Packet) {
	for i := 0; i*size < len(f.Payload); i++ {
		segment := piece(f, size, i, i, f.Class)
		frame := append(make([]byte, packet.VirtioLen), segment.Bytes()...)
		if offloaded {
			frame = segment.Offloaded(size)
		}
		packets = append(packets, packettest.Take(pool, f.Link, true, frame)...)
	}
	return packets
}

func TestPacketsThatCameSinglyAreJoinedExactly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := drawFrame(t)
		pool := packettest.NewPool()
		f.Payload = noise(rapid.IntRange(1001, 60000).Draw(t, "payload"))
		// A datagram starts like one of QUIC's, or like one of VXLAN's.
		first := rapid.SampledFrom([]byte{quicData, 0x08}).Draw(t, "first byte")
		for at := 0; at < len(f.Payload); at += 1000 {
			f.Payload[at] = first
		}
		packets := singly(pool, f, 1000, rapid.Bool().Draw(t, "checksum offload"))
		got := send(pool, true, packets)
		switch {
		case f.TCP == nil && first != quicData || f.PPPoE && f.Link == packet.Ethernet || f.Extension:
			if len(got) != len(packets) {
				t.Fatalf("%d packets that cannot be joined left in %d writes", len(packets), len(got))
			}
		case f.TCP != nil && f.TCP.FIN:
			if len(got) != 2 {
				t.Fatalf("%d writes, want the FIN on its own", len(got))
			}
		case len(got) != 1 || !sameOffloaded(got[0], f.Offloaded(1000)):
			t.Fatalf("%d writes, the first\n got %.120x\nwant %.120x", len(got), got[0], f.Offloaded(1000))
		}
	})
}

// quicData is the first byte of a QUIC packet with a short header.
const quicData = 0x41

func TestQUICIsJoinedOnlyForOneHostAndAWriterThatCutsUDP(t *testing.T) {
	for name, c := range map[string]struct {
		to      string
		joinUDP bool
		writes  int
	}{
		"joined":            {"192.0.2.9:443", true, 1},
		"an older kernel":   {"192.0.2.9:443", false, 3},
		"a multicast group": {"239.1.1.1:443", true, 3},
	} {
		f := packettest.Frame{Dst: netip.MustParseAddrPort(c.to), Payload: bytes.Repeat([]byte{quicData}, 60)}
		batch := packet.Batch{Virtio: true, JoinUDP: c.joinUDP}
		for _, p := range singly(packettest.NewPool(), f, 20, false) {
			batch.Add(p)
		}
		if batch.Writes() != c.writes {
			t.Errorf("%s: %d writes, want %d", name, batch.Writes(), c.writes)
		}
	}
}

func TestAPacketThatDiffersOrIsDamagedIsNotJoined(t *testing.T) {
	ack := &layers.TCP{ACK: true}
	for _, f := range []packettest.Frame{{VLANs: 1, TCP: ack}, {Src: src6, Dst: dst6, TCP: ack}, {VLANs: 1}, {Src: src6, Dst: dst6}} {
		f.Payload = bytes.Repeat([]byte{quicData}, 60)
		second := piece(f, 20, 1, 1, 0).Bytes()
		for at := range second {
			pool := packettest.NewPool()
			changed := slices.Clone(second)
			changed[at] ^= 0x10
			packets := singly(pool, f, 20, false)
			packets[1] = packettest.Take(pool, f.Link, true, append(make([]byte, packet.VirtioLen), changed...))[0]
			got := send(pool, true, packets)
			// Only UDP over IPv6 has no number that keeps the first and the third apart.
			apart := len(got) == 3 || len(got) == 2 && f.TCP == nil && f.Src.Addr().Is6()
			if !apart || !bytes.Equal(got[1][packet.VirtioLen:], changed) {
				t.Errorf("with byte %d changed: %d writes", at, len(got))
			}
		}
	}
}

func TestPacketsWithOtherMetadataAreNotJoined(t *testing.T) {
	pool := packettest.NewPool()
	packets := singly(pool, packettest.Frame{TCP: &layers.TCP{ACK: true}, Payload: noise(80)}, 20, false)
	packets[2].Frame.Metadata.Mark, packets[3].Frame.Metadata.Mark = 7, 7
	if got := send(pool, true, packets); len(got) != 2 {
		t.Errorf("two pairs left in %d writes", len(got))
	}
}

func TestOnlyThisHostsTunnelsAreSplitByTheKernelsHash(t *testing.T) {
	for name, c := range map[string]struct {
		frame        packettest.Frame
		local, split bool
	}{
		"its own UDP":   {packettest.Frame{}, true, true},
		"forwarded UDP": {packettest.Frame{}, false, false},
		"TCP":           {packettest.Frame{TCP: &layers.TCP{ACK: true}}, true, false},
		"IPsec":         {packettest.Frame{Dst: netip.MustParseAddrPort("192.0.2.9:4500")}, true, false},
	} {
		pool := packettest.NewPool()
		flowOf := func(kernel packet.Hash) packet.Hash {
			f := packettest.Take(pool, packet.Ethernet, false, c.frame.Bytes())[0].Frame
			f.Metadata = packet.Metadata{Hash: kernel, Local: c.local}
			f.SeparateTunnelFlows()
			return f.Hashes.Flow
		}
		if split := flowOf(1) != flowOf(2); split != c.split {
			t.Errorf("%s: split is %v", name, split)
		}
	}
}
