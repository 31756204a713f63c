package main

import (
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
)

// The places of some fields in IPv4 and TCP, and the length of the packets that count.
const (
	lengthAt, idAt, portAt, headerLen = 2, 4, 20, 22
	fullSize                          = 1500
)

// packetID tells the packets in the queue apart: the source port and the IP identifier.
type packetID struct{ port, id uint16 }

// watchQueue returns how long each full-size packet took through the router, and the share that never left.
func watchQueue(router *lab.Host, length time.Duration) (delays []time.Duration, dropped float64, err error) {
	in, err := capture(router, "lan1")
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = unix.Close(in) }()
	out, err := capture(router, lab.WAN)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = unix.Close(out) }()

	arrived := map[packetID]time.Duration{}
	arrivals := 0
	for end := time.Now().Add(length); time.Now().Before(end); {
		time.Sleep(100 * time.Millisecond) // reading seldom costs the emulator less
		// Departures are read first, so that the arrival of each is certain to be read too.
		left := map[packetID]time.Duration{}
		errOut := drain(out, func(id packetID, at time.Duration) { left[id] = at })
		errIn := drain(in, func(id packetID, at time.Duration) {
			arrived[id] = at
			arrivals++
		})
		if err := errors.Join(errOut, errIn); err != nil {
			return nil, 0, err
		}
		for id, at := range left {
			if since, ok := arrived[id]; ok {
				delays = append(delays, at-since)
				delete(arrived, id)
			}
		}
	}
	return delays, 1 - float64(len(delays))/float64(arrivals), errors.Join(checkWhole(in), checkWhole(out))
}

// capture returns a socket that gets the start of an interface's full-size packets, each with the kernel's time.
func capture(h *lab.Host, name string) (fd int, err error) {
	link, err := h.Netlink.LinkByName(name)
	if err != nil {
		return 0, err
	}
	if err := h.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
		return err
	}); err != nil {
		return 0, err
	}
	everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	fullSizeOnly := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: lengthAt},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: fullSize, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: headerLen},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	filter := unix.SockFprog{Len: uint16(len(fullSizeOnly)), Filter: &fullSizeOnly[0]}
	return fd, errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Attrs().Index}),
	)
}

// drain hands over each packet that waits in the socket.
func drain(fd int, take func(packetID, time.Duration)) error {
	be := binary.BigEndian
	header := make([]byte, headerLen)
	control := make([]byte, unix.CmsgSpace(16))
	for {
		_, _, _, _, err := unix.Recvmsg(fd, header, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil {
			return err
		}
		stamp := control[unix.CmsgLen(0):]
		seconds, nanoseconds := binary.NativeEndian.Uint64(stamp), binary.NativeEndian.Uint64(stamp[8:])
		id := packetID{port: be.Uint16(header[portAt:]), id: be.Uint16(header[idAt:])}
		take(id, time.Duration(seconds)*time.Second+time.Duration(nanoseconds))
	}
}

func checkWhole(fd int) error {
	stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err == nil && stats.Drops > 0 {
		return errors.New("the capture has lost packets")
	}
	return err
}
