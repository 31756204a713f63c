package tun_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
)

// Listing what a detour needs, and looking up an interface, take no privilege.
func Example() {
	for _, requirement := range tun.Requirements() {
		fmt.Println("needs", requirement.Name) // requirement.Check says whether this host has it
	}

	_, err := tun.FindWAN("no-such-wan")
	fmt.Println("missing:", errors.Is(err, tun.ErrNoInterface))
	// Output:
	// needs capabilities
	// needs /dev/net/tun
	// needs eBPF
	// missing: true
}

// The zero WAN names no interface, and is refused before anything is changed.
func ExampleWAN() {
	var wan tun.WAN
	_, err := tun.Open(wan, packet.Upload, tun.Options{})
	fmt.Println(errors.Is(err, tun.ErrNoInterface))
	_, err = wan.RemoveStale()
	fmt.Println(err)
	// Output:
	// true
	// no such interface: the WAN has no interface index, so get it from FindWAN
}

// This passes the upload of eth0 through the program for ten seconds, unchanged.
// It needs CAP_NET_ADMIN and CAP_BPF. To shape the frames, attach the port to a [shaper.Pump].
func ExampleOpen() {
	wan, err := tun.FindWAN("eth0")
	if err != nil {
		log.Print(err)
		return
	}
	port, err := tun.Open(wan, packet.Upload, tun.Options{})
	if err != nil {
		log.Print(err)
		return
	}
	defer func() {
		if err := port.Close(); err != nil {
			log.Print(err)
		}
	}()

	var pool packet.Pool
	buf := pool.Buffer() // large enough for any frame
	readable := []unix.PollFd{{Fd: int32(port.Fd()), Events: unix.POLLIN}}
	end := shaper.Now().Add(10 * time.Second)
	for shaper.Now() < end {
		// Frames come only while the lease runs. If this loop hangs, they stay on their usual way.
		port.Renew(shaper.Now().Add(shaper.Lease))
		n, err := port.Read(buf)
		if err != nil {
			log.Print(err) // the device is gone
			return
		}
		if n == 0 {
			const timeoutMillis = 100 // well within the lease
			_, _ = unix.Poll(readable, timeoutMillis)
			continue
		}
		if err := port.Write([][]byte{buf[:n]}); err != nil {
			log.Print(err) // this frame is lost
		}
	}
	port.Renew(0)
}
