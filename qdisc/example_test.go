package qdisc_test

import (
	"fmt"
	"log"
	"time"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// udpFrom returns the headers of a UDP packet from the given port of 192.0.2.1.
func udpFrom(port byte) []byte {
	return []byte{
		0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 198, 51, 100, 1, // IPv4
		0, port, 0, 9, 0, 8, 0, 0, // UDP
	}
}

// A packet of a new flow passes the backlog of a busy one. The caller holds the clock.
func Example() {
	spec, err := qdisc.Parse("fq_codel quantum 1500")
	if err != nil {
		log.Fatal(err)
	}
	var pool packet.Pool
	var now qdisc.Time
	release := func(p *packet.Packet, _ qdisc.Reason) { pool.Release(p) }
	queue := qdisc.New(spec, qdisc.Env{Dropped: release}, now)

	for range 3 {
		queue.Enqueue(pool.Captured(packet.RawIP, udpFrom(80), 1500), now)
	}
	queue.Enqueue(pool.Captured(packet.RawIP, udpFrom(53), 100), now)

	for p := queue.Dequeue(now); p != nil; p = queue.Dequeue(now) {
		fmt.Printf("port %d waited %v\n", p.Frame.Key.SrcPort, now.Sub(p.Enqueued))
		pool.Release(p)
		now = now.Add(time.Millisecond)
	}
	// Output:
	// port 80 waited 0s
	// port 53 waited 1ms
	// port 80 waited 2ms
	// port 80 waited 3ms
}

func ExampleSpec_Describe() {
	spec, err := qdisc.Parse("codel target 10ms ecn")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(spec.Describe(qdisc.Line{Rate: 20 * units.Mbit}))
	// Output: codel limit 1000 target 10ms interval 100ms ecn
}
