package netif

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Drops is an interface's counts of the packets that it has dropped.
type Drops struct {
	Received, Sent uint64
}

// DropReader reads those several times a second. It asks for the counters alone, on a socket that stays open,
// since a whole description of the interface takes a MIPS router two milliseconds and leaves 64 kB of garbage.
// It is safe for concurrent use.
type DropReader struct {
	conn *netlink.Conn
}

// NewDropReader returns one that must be closed.
func NewDropReader() (*DropReader, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	return &DropReader{conn}, nil
}

// Close frees the socket.
func (r *DropReader) Close() error { return r.conn.Close() }

// The places in struct if_stats_msg, and in struct rtnl_link_stats64.
const (
	statsIndexAt, statsFilterAt, statsHeaderLen = 4, 8, 12
	receiveDropsAt, sendDropsAt, dropsEnd       = 48, 56, 64
)

// Read returns the counts of the interface with that index.
func (r *DropReader) Read(index int) (Drops, error) {
	host := binary.NativeEndian
	request := make([]byte, statsHeaderLen)
	host.PutUint32(request[statsIndexAt:], uint32(index))
	host.PutUint32(request[statsFilterAt:], 1<<(unix.IFLA_STATS_LINK_64-1))
	replies, err := r.conn.Execute(netlink.Message{Header: netlink.Header{Type: unix.RTM_GETSTATS, Flags: netlink.Request}, Data: request})
	if err != nil {
		return Drops{}, fmt.Errorf("read an interface's counters: %w", err)
	}
	if len(replies) != 1 || len(replies[0].Data) < statsHeaderLen {
		return Drops{}, errNoCounters
	}
	attributes, err := netlink.UnmarshalAttributes(replies[0].Data[statsHeaderLen:])
	for _, a := range attributes {
		if a.Type == unix.IFLA_STATS_LINK_64 && len(a.Data) >= dropsEnd {
			return Drops{Received: host.Uint64(a.Data[receiveDropsAt:]), Sent: host.Uint64(a.Data[sendDropsAt:])}, nil
		}
	}
	return Drops{}, errors.Join(errNoCounters, err)
}

var errNoCounters = errors.New("the kernel's answer has no counters of the interface")
