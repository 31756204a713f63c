package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/rawsocket"
)

// ErrInUse is wrapped by the error about a socket on which a daemon answers.
var ErrInUse = errors.New("another aqmd is running")

// defaultFolder returns where sockets go, unless systemd names another place.
func defaultFolder() string {
	// Older OpenWrt has no /run, and making one would put it on the flash.
	if _, err := os.Stat("/run"); errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat("/var/run"); err == nil {
			return "/var/run/aqmd"
		}
	}
	return "/run/aqmd"
}

// DefaultSocket returns the path for the daemon of wan, outside systemd.
func DefaultSocket(wan string) string { return filepath.Join(defaultFolder(), wan+".sock") }

// ListenDefault opens the socket of the daemon for wan, where clients look for it.
func ListenDefault(wan string) (net.Listener, error) {
	folder := cmp.Or(os.Getenv("RUNTIME_DIRECTORY"), defaultFolder())
	path := filepath.Join(folder, wan+".sock")
	if other, err := Ask(path, Request{Command: Identify}); err == nil && other.Namespace != ownNamespace() {
		path = filepath.Join(folder, wan+"-"+ownNamespace()+".sock")
	}
	return Listen(path)
}

// Listen opens a socket that only its owner and root can use, in place of one that a dead daemon left.
func Listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	info, err := os.Lstat(path)
	exists := err == nil
	if exists && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("cannot put the control socket at %s: another kind of file is there", path)
	}
	if exists && !removeIfDead(path) {
		return nil, fmt.Errorf("%w, with the socket %s: stop it first, or change it with \"aqmd set\"", ErrInUse, path)
	}
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		// The file takes its mode from the socket, so it is never open to others.
		return rawsocket.Do(c, func(fd int) error { return unix.Fchmod(fd, 0o600) })
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	return listener, nil
}

func removeIfDead(path string) bool {
	conn, err := net.DialTimeout("unix", path, exchangeTimeout)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, unix.ECONNREFUSED) && os.Remove(path) == nil
}

// RemoveDead removes the sockets that dead daemons left in the usual places.
func RemoveDead() (removed []string) {
	for _, path := range UsualSockets() {
		if removeIfDead(path) {
			removed = append(removed, path)
		}
	}
	_ = os.Remove(defaultFolder()) // only if it is empty
	return removed
}

// acceptPause follows a failure to accept, as when the process is out of descriptors.
const acceptPause = time.Second

// Serve answers requests until ctx ends. It then closes the listener, and waits for the answers under way.
func Serve(ctx context.Context, listener net.Listener, handle func(Request) (Response, error)) {
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	var answering sync.WaitGroup
	defer answering.Wait()
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			answering.Go(func() { respond(ctx, conn, handle) })
		case errors.Is(err, net.ErrClosed):
			return
		default:
			select {
			case <-ctx.Done():
			case <-time.After(acceptPause):
			}
		}
	}
}

func respond(ctx context.Context, conn net.Conn, handle func(Request) (Response, error)) {
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)() // a silent client must not delay the end
	var request Request
	var response Response
	err := conn.SetDeadline(time.Now().Add(exchangeTimeout))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&request)
	}
	if err == nil && request.Command != Identify {
		response, err = handle(request)
	}
	if err != nil {
		response.Error = err.Error()
	}
	response.Namespace = ownNamespace()
	_ = json.NewEncoder(conn).Encode(response) // a client that has left needs no answer
}
