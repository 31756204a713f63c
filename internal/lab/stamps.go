package lab

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"aqmd/internal/rawsocket"
)

// stampLen is room for the control message that holds a packet's time of arrival.
const stampLen = 64

// stampArrivals has the kernel note when each packet reaches a socket, so that its reader's wait for a CPU counts as no delay.
func stampArrivals(socket syscall.Conn) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return rawsocket.Do(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1) })
}

// arrivalTime returns the time in such a control message, or else the present.
func arrivalTime(control []byte) time.Time {
	if messages, _ := unix.ParseSocketControlMessage(control); len(messages) == 1 {
		return time.Unix((*unix.Timespec)(unsafe.Pointer(&messages[0].Data[0])).Unix())
	}
	return time.Now()
}
