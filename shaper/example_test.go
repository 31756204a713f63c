package shaper_test

import (
	"fmt"
	"log"

	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
)

// A link paces a burst on a virtual clock. At 12 Mbit/s, 1500 bytes take a millisecond.
func Example() {
	spec, err := qdisc.Parse("cake bandwidth 12mbit")
	if err != nil {
		log.Fatal(err)
	}
	var pool packet.Pool
	var start shaper.Time
	release := func(p *packet.Packet, _ qdisc.Reason) { pool.Release(p) }
	link := shaper.NewLink(shaper.Settings{Qdisc: spec}, nil, release, start)

	headers := []byte{
		0x45, 0, 0x05, 0xdc, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 198, 51, 100, 1, // IPv4
		0, 80, 0, 9, 0x05, 0xc8, 0, 0, // UDP
	}
	for range 3 {
		link.Arrive(pool.Captured(packet.RawIP, headers, 1500), start)
	}

	for now := start; now != qdisc.Never; now = link.NextAt() {
		for p := link.Depart(now); p != nil; p = link.Depart(now) {
			fmt.Printf("%d bytes leave after %.1f ms\n", p.Len, now.Sub(start).Seconds()*1000)
			pool.Release(p)
		}
	}
	// Output:
	// 1500 bytes leave after 0.0 ms
	// 1500 bytes leave after 1.0 ms
	// 1500 bytes leave after 2.0 ms
}
