package packet_test

import (
	"fmt"

	"aqmd/packet"
)

// printer stands in for a device, and prints what is written to it.
type printer struct{}

func (printer) Write(pieces [][]byte) error {
	var headers packet.Headers
	headers.Parse(packet.RawIP, pieces[0])
	fmt.Println("written with congestion mark:", headers.ECN() == packet.CE)
	return nil
}

// A frame is read into a pool, marked, written through a batch and released.
func Example() {
	frame := []byte{
		0x45, 0x02, 0, 30, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 198, 51, 100, 1, // IPv4, capable of ECN
		0x13, 0x88, 0, 53, 0, 10, 0, 0, // UDP
		'h', 'i',
	}
	packet.SetIPv4Checksum(frame)

	var pool packet.Pool
	n := copy(pool.Buffer(), frame) // a device would read into the buffer
	packets := pool.Take(n, packet.RawIP, false)

	var batch packet.Batch
	for p := packets.Pop(); p != nil; p = packets.Pop() {
		key := p.Frame.Key
		fmt.Printf("%d bytes from %v port %d to %v port %d\n", p.Len, key.Src.IP(), key.SrcPort, key.Dst.IP(), key.DstPort)
		p.MarkCE()
		batch.Add(p) // it would return false if the batch were full
	}

	written, _ := batch.Flush(printer{})
	for p := written.Pop(); p != nil; p = written.Pop() {
		pool.Release(p)
	}
	fmt.Println("still held:", pool.Held())
	// Output:
	// 30 bytes from 192.0.2.1 port 5000 to 198.51.100.1 port 53
	// written with congestion mark: true
	// still held: 0 B
}
