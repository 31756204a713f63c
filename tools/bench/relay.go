package main

import (
	"runtime"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
)

// runRelay is the floor for any TAP shaper: the same detour as aqmd's, with no queue.
func runRelay() error {
	wan, err := tun.FindWAN(lab.WAN)
	if err != nil {
		return err
	}
	failed := make(chan error, len(packet.Directions))
	for _, d := range packet.Directions {
		port, err := tun.Open(wan, d, tun.Options{Offload: true})
		if err != nil {
			return err
		}
		go func() { failed <- relayFrames(port) }()
	}
	return <-failed
}

func relayFrames(port *tun.Port) error {
	runtime.LockOSThread()
	buf := make([]byte, 1<<17)
	readable := []unix.PollFd{{Fd: int32(port.Fd()), Events: unix.POLLIN}}
	for {
		port.Renew(shaper.Now().Add(shaper.Lease))
		n, err := port.Read(buf)
		if err != nil {
			return err
		}
		if n == 0 {
			_, _ = unix.Poll(readable, 100) // an interrupted wait is merely an early turn
		} else if err := port.Write([][]byte{buf[:n]}); err != nil {
			return err
		}
	}
}
