package trace

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// byteOrders has both, as a file may be from any processor.
var byteOrders = []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian}

// datagram is a raw IP packet of 128 bytes.
var datagram = packettest.Frame{Link: packet.RawIP, Payload: make([]byte, 100)}.Bytes()

const rawIP = 101

// writer makes the parts of a capture that gopacket's writers cannot.
type writer struct{ order binary.AppendByteOrder }

func (w writer) words(values ...uint32) (out []byte) {
	for _, value := range values {
		out = w.order.AppendUint32(out, value)
	}
	return out
}

func (w writer) pair(first, second uint16) []byte {
	return w.order.AppendUint16(w.order.AppendUint16(nil, first), second)
}

func (w writer) block(kind blockKind, parts ...[]byte) string {
	body := slices.Concat(parts...)
	length := uint32(len(body)) + 12
	return string(slices.Concat(w.words(uint32(kind), length), body, w.words(length)))
}

func (w writer) section() string {
	return w.block(sectionBlock, w.words(0x1a2b3c4d), w.pair(1, 0), w.words(0xffffffff, 0xffffffff))
}

func (w writer) option(code uint16, value ...byte) []byte {
	return slices.Concat(w.pair(code, uint16(len(value))), value, make([]byte, -len(value)&3))
}

func (w writer) description(link uint16, options ...[]byte) string {
	return w.block(interfaceBlock, w.pair(link, 0), w.words(0xffff), slices.Concat(options...))
}

func (w writer) packet(from uint32, ticks uint64) string {
	return w.block(enhancedPacketBlock, w.words(from, uint32(ticks>>32), uint32(ticks), 128, 128), datagram)
}

func TestAPcapInEitherByteOrderAndUnit(t *testing.T) {
	for _, order := range byteOrders {
		w := writer{order}
		for magic, want := range map[uint32]string{0xa1b2c3d4: "7000005000/128/1000/0", 0xa1b23c4d: "7000000005/128/1000/0"} {
			const checksumBits = 0x2400_0000
			file := slices.Concat(w.words(magic), w.pair(2, 4), w.words(0, 0, 0xffff, checksumBits|rawIP), w.words(7, 5, 128, 128), datagram)
			if got, err := readAll(string(file)); got != want || err != nil {
				t.Errorf("%v, %#x: %s, %v", order, magic, got, err)
			}
		}
	}
}

func TestAPcapngsInterfaceSaysHowTimesAreCounted(t *testing.T) {
	for _, order := range byteOrders {
		w := writer{order}
		name := w.option(2, []byte("wlan0")...)
		for about, c := range map[string]struct {
			options [][]byte
			ticks   uint64
			want    int64
		}{
			"microseconds unless stated": {nil, 1_700_000_000_000_001, 1_700_000_000_000_001_000},
			"seconds":                    {[][]byte{w.option(9, 0)}, 3, 3e9},
			"picoseconds":                {[][]byte{name, w.option(9, 12), w.option(0)}, 2_500_000_001_999, 2_500_000_001},
			"1024ths of a second":        {[][]byte{w.option(9, 0x80|10)}, 1024 + 1023, 1_999_023_437},
			"an offset":                  {[][]byte{w.option(14, order.AppendUint64(nil, 40)...), name}, 2, 40_000_002_000},
		} {
			got, err := readAll(w.section() + w.description(rawIP, c.options...) + w.packet(0, c.ticks))
			if got != fmt.Sprint(c.want, "/128/1000/0") || err != nil {
				t.Errorf("%v, %s: %s, %v", order, about, got, err)
			}
		}
	}
}

func TestPcapngFilesThatAreJoinedKeepTheirOwnInterfaces(t *testing.T) {
	const wifi, statistics = 105, 5
	first, second := writer{binary.BigEndian}, writer{binary.LittleEndian}
	obsolete := first.block(obsoletePacketBlock, first.pair(1, 9), first.words(0, 2, 128, 128), datagram)
	got, err := readAll(first.section() + first.description(wifi) + first.description(rawIP) + first.packet(1, 1) +
		first.block(statistics, first.words(0, 0, 0)) + obsolete +
		second.section() + second.description(rawIP) + second.packet(0, 3))
	if got != "1000/128/1000/0 2000/128/1000/0 3000/128/1000/0" || err != nil {
		t.Errorf("%s, %v", got, err)
	}
}

func TestABadCaptureIsRefusedWithItsCause(t *testing.T) {
	w := writer{binary.LittleEndian}
	pcap := func(minor uint16, captured, original uint32) string {
		return string(slices.Concat(w.words(0xa1b2c3d4), w.pair(2, minor), w.words(0, 0, 0xffff, rawIP, 0, 0, captured, original), datagram))
	}
	for want, file := range map[string]string{
		"version 2.5 of pcap":              pcap(5, 128, 128),
		"more was captured than it had":    pcap(4, 128, 100),
		"beyond the limit of 256 KiB":      pcap(4, 1<<31, 1<<31),
		"pcap header is damaged or cut":    pcap(4, 128, 128)[:20],
		"pcapng header is damaged or cut":  w.section()[:20],
		"version 2 of pcapng":              strings.Replace(w.section(), "\x1a\x01", "\x1a\x02", 1),
		"names no byte order":              strings.Replace(w.section(), "\x1a\x01", "\x00\x01", 1),
		"packet 1: it is from interface 1": w.section() + w.description(rawIP) + w.packet(1, 0),
		"the block is damaged":             w.section() + w.description(rawIP, w.pair(2, 99)),
		"too fine":                         w.section() + w.description(rawIP, w.option(9, 0x80|64)),
		"the time is out of range":         w.section() + w.description(rawIP, w.option(9, 0)) + w.packet(0, 1<<63+5),
	} {
		if _, err := readAll(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
