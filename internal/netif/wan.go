// Package netif looks at the host's network interfaces: which could be the WAN, and whether aqmd can shape it.
package netif

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
)

var (
	// ErrNoInterface is wrapped by errors about an interface that does not exist.
	ErrNoInterface = errors.New("no such interface")
	// ErrClaimed is wrapped by the error about an interface that another aqmd shapes.
	ErrClaimed = errors.New("another aqmd is already shaping")
)

// WAN is the interface to shape, at one instant. Get one from [FindWAN].
type WAN struct {
	Name  string
	Index int
	Link  packet.Link
	// MTU is the longest packet, link header included.
	MTU packet.Bytes
	Up  bool
	// NoCarrier is set if the interface is up, and has no link to the modem.
	NoCarrier bool
	// Bytes is the interface's own counters, by packet.Direction.
	Bytes [2]packet.Bytes

	needsRoute bool
	// kind is the kernel's name for the type of interface.
	kind string
}

// InterfaceNames lists the interfaces that could be a WAN.
func InterfaceNames() (names []string) {
	interfaces, _ := net.Interfaces() // the names are only hints, so an empty list will do after an error
	for _, i := range interfaces {
		if i.Flags&net.FlagLoopback == 0 && !strings.HasPrefix(i.Name, DevicePrefix) {
			names = append(names, i.Name)
		}
	}
	return names
}

// FindWAN looks up an interface by name.
func FindWAN(name string) (WAN, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return WAN{}, fmt.Errorf("%w: %w", ErrNoInterface, suggest.Unknown("name", name, InterfaceNames()))
	}
	if err != nil {
		return WAN{}, fmt.Errorf("look up %q: %w", name, err)
	}
	attrs := link.Attrs()
	wan := WAN{Name: name, Index: attrs.Index, Link: packet.RawIP, Up: attrs.Flags&net.FlagUp != 0, kind: link.Type()}
	wan.NoCarrier = wan.Up && attrs.RawFlags&unix.IFF_LOWER_UP == 0
	switch attrs.EncapType {
	case "ether":
		wan.Link = packet.Ethernet
	case "none", "void", "ppp", "unknown519": // 519 is a cellular modem's raw IP
	case "ipip", "sit", "tunnel6", "gre", "ip6gre", "unknown823": // 823 is GRE over IPv6
		wan.needsRoute = true
	default:
		return WAN{}, fmt.Errorf("%q is a link of type %s, and aqmd shapes only Ethernet and plain IP links", name, attrs.EncapType)
	}
	wan.MTU = packet.Bytes(attrs.MTU) + wan.Link.HeaderLen()
	if s := attrs.Statistics; s != nil {
		wan.Bytes = [2]packet.Bytes{packet.Upload: packet.Bytes(s.TxBytes), packet.Download: packet.Bytes(s.RxBytes)}
	}
	return wan, nil
}

// Addresses returns those that w has at present.
func (w WAN) Addresses() []netip.Addr {
	all, _ := (&net.Interface{Index: w.Index}).Addrs() // an interface that is gone has none
	return addressesOf(all)
}

// OwnAddresses returns those of all the machine's interfaces, or none if they cannot be read.
func OwnAddresses() []netip.Addr {
	all, _ := net.InterfaceAddrs()
	return addressesOf(all)
}

func addressesOf(prefixes []net.Addr) (addresses []netip.Addr) {
	for _, text := range prefixes {
		if prefix, err := netip.ParsePrefix(text.String()); err == nil {
			addresses = append(addresses, prefix.Addr())
		}
	}
	return addresses
}

// NeedsRoute reports whether w is an IP tunnel, which finds its far end and reports oversize packets by a packet's route.
func (w WAN) NeedsRoute() bool { return w.needsRoute }

// CheckIndex refuses a WAN without an interface index, such as the zero WAN.
func (w WAN) CheckIndex() error {
	if w.Index <= 0 {
		return fmt.Errorf("%w: the WAN has no interface index, so get it from FindWAN", ErrNoInterface)
	}
	return nil
}

// ClonePath is the file that TAP devices are made with.
const ClonePath = "/dev/net/tun"

// DevicePrefix starts the name of each of aqmd's devices.
const DevicePrefix = "aqmd"

// DeviceName is the same for every aqmd, which makes the device a lock on its hook.
func (w WAN) DeviceName(d packet.Direction) string {
	return fmt.Sprintf("%s%d%c", DevicePrefix, w.Index, d.String()[0])
}

// Shaped reports whether a running aqmd steers either direction of w.
func (w WAN) Shaped() bool { return w.Claimed(packet.Upload) || w.Claimed(packet.Download) }

// Claimed reports whether a running aqmd steers that direction of w.
func (w WAN) Claimed(d packet.Direction) bool {
	_, err := netlink.LinkByName(w.DeviceName(d))
	return err == nil
}
