package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"aqmd/packet"
	"aqmd/units"
)

// The interfaces of a Network.
const (
	// WAN is the router's interface to the modem.
	WAN = "wan"
	// ModemLine is the modem's interface to the router.
	ModemLine = "line"
	// ModemUplink is the modem's interface to the server.
	ModemUplink = "uplink"
	// Port is the one interface of a client or the server.
	Port = "eth0"
)

// The server's addresses, from the ranges for documentation.
var (
	Server4 = netip.MustParseAddr("203.0.113.2")
	Server6 = netip.MustParseAddr("2001:db8:f::2")
)

// Client is a host in the home.
type Client struct {
	*Host
	Addr4, Addr6 netip.Addr
}

// Network is a home and its line: clients, a router, a modem and a server, in a row.
type Network struct {
	// Client is the first client.
	Client                Client
	Router, Modem, Server *Host

	clients int
	closers []func()
}

// Line connects a router's WAN to a modem's ModemLine, and returns a function that disconnects them.
type Line func(router, modem *Host) (stop func(), err error)

// Ethernet is a Line made of a veth pair.
func Ethernet(router, modem *Host) (func(), error) {
	return func() {}, Connect(router, WAN, modem, ModemLine)
}

// NewNetwork builds a network whose modem has no limit yet.
func NewNetwork(line Line) (*Network, error) {
	n := new(Network)
	if err := n.build(line); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Network) build(line Line) (err error) {
	for _, host := range []**Host{&n.Router, &n.Modem, &n.Server} {
		*host, err = n.AddHost()
		if err != nil {
			return err
		}
	}
	if err := n.Plug(line); err != nil {
		return err
	}
	if err := Connect(n.Modem, ModemUplink, n.Server, Port); err != nil {
		return err
	}
	if err := errors.Join(
		n.Modem.Up(ModemUplink, "203.0.113.1/24", "2001:db8:f::1/64"),
		n.Server.Up(Port, Server4.String()+"/24", Server6.String()+"/64"),
		n.Server.defaultRoutes("203.0.113.1", "2001:db8:f::1"),
	); err != nil {
		return err
	}
	n.Client, err = n.AddClient()
	return err
}

// Plug makes the line between the router and the modem, at first or after the WAN was deleted.
func (n *Network) Plug(line Line) error {
	stop, err := line(n.Router, n.Modem)
	if err != nil {
		return err
	}
	n.closers = append(n.closers, stop)
	return errors.Join(
		n.Modem.Up(ModemLine, "198.51.100.1/24", "2001:db8:e::1/64"),
		n.Router.Up(WAN, "198.51.100.2/24", "2001:db8:e::2/64"),
		n.Router.defaultRoutes("198.51.100.1", "2001:db8:e::1"),
		n.Modem.defaultRoutes("198.51.100.2", "2001:db8:e::2"),
	)
}

func (h *Host) defaultRoutes(gateway4, gateway6 string) error {
	return errors.Join(h.Route("0.0.0.0/0", gateway4), h.Route("::/0", gateway6))
}

// AddHost returns an unconnected host that closes with the network.
func (n *Network) AddHost() (*Host, error) {
	host, err := NewHost()
	if err == nil {
		n.closers = append(n.closers, host.Close)
	}
	return host, err
}

// AddClient connects one more host to the router.
func (n *Network) AddClient() (Client, error) {
	host, err := n.AddHost()
	if err != nil {
		return Client{}, err
	}
	n.clients++
	lan := fmt.Sprint("lan", n.clients)
	net4 := fmt.Sprintf("192.168.%d.", n.clients)
	net6 := fmt.Sprintf("2001:db8:%d::", n.clients)
	if err := Connect(n.Router, lan, host, Port); err != nil {
		return Client{}, err
	}
	client := Client{Host: host, Addr4: netip.MustParseAddr(net4 + "2"), Addr6: netip.MustParseAddr(net6 + "2")}
	return client, errors.Join(
		n.Router.Up(lan, net4+"1/24", net6+"1/64"),
		host.Up(Port, net4+"2/24", net6+"2/64"),
		host.defaultRoutes(net4+"1", net6+"1"),
	)
}

// Close takes the network down.
func (n *Network) Close() {
	for _, closer := range n.closers {
		closer()
	}
}

// SetModem makes one direction of the modem a plain queue of the given size in
// front of the given rate. It can be called again to change them.
func (n *Network) SetModem(d packet.Direction, rate units.Rate, buffer units.Bytes) error {
	link, err := n.Modem.Netlink.LinkByName([...]string{packet.Upload: ModemUplink, packet.Download: ModemLine}[d])
	if err != nil {
		return err
	}
	// The burst covers a late timer, and must hold two full frames.
	burst := max(rate.BytesIn(5*time.Millisecond), 2*1514+100)
	bytesPerSecond := uint64(rate.BytesPerSecond())
	err = n.Modem.Netlink.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
		Rate:       bytesPerSecond,
		Limit:      uint32(buffer),
		Buffer:     netlink.Xmittime(bytesPerSecond, uint32(burst)),
	})
	if err != nil {
		return fmt.Errorf("make the modem's queue (the kernel needs CONFIG_NET_SCH_TBF): %w", err)
	}
	return nil
}

// Received returns an interface's own count of received bytes.
func (h *Host) Received(name string) (units.Bytes, error) {
	link, err := h.Netlink.LinkByName(name)
	if err != nil {
		return 0, err
	}
	return units.Bytes(link.Attrs().Statistics.RxBytes), nil
}

// Carried waits for the time d, and returns the rate at which an interface received bytes meanwhile.
func (h *Host) Carried(name string, d time.Duration) (units.Rate, error) {
	before, err := h.Received(name)
	start := time.Now()
	time.Sleep(d)
	after, errAfter := h.Received(name)
	return units.RateOf(after-before, time.Since(start)), errors.Join(err, errAfter)
}

// Masquerade has the router do NAT, for IPv4 and IPv6. It needs nft.
func (n *Network) Masquerade() error {
	_, err := n.Router.Run("nft", "add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; "+
		"add rule inet nat out oifname "+WAN+" masquerade")
	return err
}
