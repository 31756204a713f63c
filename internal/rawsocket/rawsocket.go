// Package rawsocket makes system calls on the sockets of package net.
package rawsocket

import (
	"errors"
	"syscall"
)

// Do runs call on the socket's descriptor, and returns its error or why it could not run.
func Do(socket syscall.RawConn, call func(fd int) error) error {
	var refused error
	err := socket.Control(func(fd uintptr) { refused = call(int(fd)) })
	return errors.Join(err, refused)
}
