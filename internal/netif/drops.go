package netif

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Drops is an interface's counts of the packets that it has dropped.
type Drops struct {
	Received, Sent uint64
}

// DropReader reads those several times a second. It asks for the counters alone, on a socket that stays open,
// since a whole description of the interface takes a MIPS router two milliseconds. It keeps its buffer too:
// the netlink libraries take a new one for each answer, which would be a third of the daemon's garbage.
// It is safe for concurrent use.
type DropReader struct {
	mu sync.Mutex
	// fd is -1 after Close.
	fd     int
	answer [1024]byte
}

// NewDropReader returns one that must be closed.
func NewDropReader() (*DropReader, error) {
	// The kernel answers before the request's system call returns, so there is never anything to wait for.
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	return &DropReader{fd: fd}, nil
}

// Close frees the socket.
func (r *DropReader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	fd := r.fd
	r.fd = -1
	return unix.Close(fd)
}

// The places in struct if_stats_msg, and in struct rtnl_link_stats64.
const (
	statsIndexAt, statsFilterAt, statsHeaderLen = 4, 8, 12
	receiveDropsAt, sendDropsAt, dropsEnd       = 48, 56, 64
)

var errNoCounters = errors.New("the kernel's answer has no counters of the interface")

// Read returns the counts of the interface with that index.
func (r *DropReader) Read(index int) (Drops, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats, err := r.ask(index)
	if err != nil {
		return Drops{}, fmt.Errorf("read an interface's counters: %w", err)
	}
	host := binary.NativeEndian
	attributes, err := netlink.UnmarshalAttributes(stats)
	for _, a := range attributes {
		if a.Type == unix.IFLA_STATS_LINK_64 && len(a.Data) >= dropsEnd {
			return Drops{Received: host.Uint64(a.Data[receiveDropsAt:]), Sent: host.Uint64(a.Data[sendDropsAt:])}, nil
		}
	}
	return Drops{}, errors.Join(errNoCounters, err)
}

// ask returns the attributes of the kernel's answer, which are valid until the next call.
func (r *DropReader) ask(index int) ([]byte, error) {
	host := binary.NativeEndian
	query := make([]byte, statsHeaderLen)
	host.PutUint32(query[statsIndexAt:], uint32(index))
	host.PutUint32(query[statsFilterAt:], 1<<(unix.IFLA_STATS_LINK_64-1))
	header := netlink.Header{Length: unix.NLMSG_HDRLEN + statsHeaderLen, Type: unix.RTM_GETSTATS, Flags: netlink.Request}
	request, err := netlink.Message{Header: header, Data: query}.MarshalBinary()
	if err != nil {
		return nil, err
	}
	if _, err := unix.Write(r.fd, request); err != nil {
		return nil, err
	}
	n, err := unix.Read(r.fd, r.answer[:])
	if err != nil {
		return nil, err
	}
	var answer netlink.Message
	if err := answer.UnmarshalBinary(r.answer[:n]); err != nil {
		return nil, err
	}
	if len(answer.Data) < statsHeaderLen {
		return nil, errNoCounters
	}
	if answer.Header.Type == netlink.Error {
		return nil, unix.Errno(-int32(host.Uint32(answer.Data)))
	}
	return answer.Data[statsHeaderLen:], nil
}
