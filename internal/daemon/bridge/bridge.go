// Package bridge joins the two ports of a box in front of a router. The bridge
// is the kernel's and outlives the daemon, so the line stays up without it.
package bridge

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"

	"aqmd/internal/netif"
	"aqmd/packet"
)

const (
	// ownAlias marks a bridge that aqmd made.
	ownAlias = "made by aqmd"
	// forwardLinkLocal passes 802.1X, LLDP and the like, which a bridge would
	// keep to itself. The kernel never forwards the three addresses left out.
	forwardLinkLocal = 0xfff8

	// usualMTU is Ethernet's default. A port with any other MTU was set on purpose, and keeps it.
	usualMTU = 1500
	// babyJumboMTU replaces usualMTU on the ports, since PPPoE needs it for an MTU of 1500 inside (RFC 4638).
	babyJumboMTU = 1508
)

// plan is what must be done to join two ports.
type plan struct {
	bridge netlink.Link   // nil if neither port is in a bridge yet
	loose  []netlink.Link // the ports that are not in the bridge yet
}

// Check reports why the two ports cannot be joined, and changes nothing.
func Check(wan, lan string) error {
	_, err := makePlan(wan, lan)
	return err
}

func makePlan(wan, lan string) (p plan, err error) {
	for _, name := range []string{wan, lan} {
		found, err := netif.FindWAN(name)
		if err != nil {
			return plan{}, err
		}
		port, err := netlink.LinkByIndex(found.Index)
		if err != nil {
			return plan{}, fmt.Errorf("look up %q: %w", name, err)
		}
		if found.Link != packet.Ethernet || port.Type() == "bridge" {
			return plan{}, fmt.Errorf("%s is not an Ethernet port, and cannot join a bridge: on a router, leave lan out", name)
		}
		if port.Attrs().MasterIndex == 0 {
			p.loose = append(p.loose, port)
			continue
		}
		master, err := netlink.LinkByIndex(port.Attrs().MasterIndex)
		if err != nil {
			return plan{}, fmt.Errorf("look up the master of %s: %w", name, err)
		}
		if master.Type() != "bridge" || p.bridge != nil && p.bridge.Attrs().Index != master.Attrs().Index {
			return plan{}, belongsElsewhere(port, master)
		}
		p.bridge = master
	}
	for _, port := range p.loose {
		if p.bridge != nil && !isOurs(p.bridge) {
			return plan{}, fmt.Errorf("only one of %s and %s is in the bridge %s, which aqmd did not make: put both in it, or neither",
				wan, lan, p.bridge.Attrs().Name)
		}
		if err := checkNoAddress(port); err != nil {
			return plan{}, err
		}
	}
	return p, nil
}

func belongsElsewhere(port, master netlink.Link) error {
	return fmt.Errorf("%s belongs to %s: put both ports in one bridge, or in none", port.Attrs().Name, master.Attrs().Name)
}

func checkNoAddress(port netlink.Link) error {
	addresses, err := netlink.AddrList(port, netlink.FAMILY_ALL)
	if err != nil {
		return fmt.Errorf("list the addresses of %s: %w", port.Attrs().Name, err)
	}
	for _, a := range addresses {
		if !a.IP.IsLinkLocalUnicast() {
			return fmt.Errorf("%s carries this host's address %s, which would stop working in a bridge: make the bridge in your "+
				"network settings and move the address to it, or reach the box by a third port; on a router, leave lan out",
				port.Attrs().Name, a.IPNet)
		}
	}
	return nil
}

// Join puts both ports in one bridge, unless they are. It returns the bridge's name if it changed anything.
func Join(wan, lan string) (changed string, err error) {
	p, err := makePlan(wan, lan)
	if err != nil {
		return "", err
	}
	if p.bridge != nil && isOurs(p.bridge) && !isUp(p.bridge) {
		if err := netlink.LinkSetUp(p.bridge); err != nil {
			return "", fmt.Errorf("bring the bridge %s up: %w", p.bridge.Attrs().Name, err)
		}
	} else if len(p.loose) == 0 {
		return "", nil
	}
	if p.bridge == nil {
		p.bridge, err = emptyBridge()
		if err != nil {
			return "", err
		}
	}
	for _, port := range p.loose {
		if !isUp(port) {
			keepSilent(port)
		}
		if port.Attrs().MTU == usualMTU {
			_ = netlink.LinkSetMTU(port, babyJumboMTU) // a port that cannot carry them still carries the rest
		}
		if err := errors.Join(netlink.LinkSetMaster(port, p.bridge), netlink.LinkSetUp(port)); err != nil {
			return "", fmt.Errorf("put %s in the bridge %s: %w", port.Attrs().Name, p.bridge.Attrs().Name, err)
		}
	}
	return p.bridge.Attrs().Name, nil
}

// emptyBridge returns a bridge of aqmd's that has lost its ports, or else a new one.
func emptyBridge() (netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	for _, link := range links {
		if isOurs(link) && len(portsOf(link, links)) == 0 {
			return link, nil
		}
	}
	b := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false), GroupFwdMask: new(uint16(forwardLinkLocal))}
	for n := 0; b.Name == "" || slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Name == b.Name }); n++ {
		b.Name = fmt.Sprint("aqmd-br", n)
	}
	if err := netlink.LinkAdd(b); err != nil {
		return nil, fmt.Errorf("make a bridge (the kernel needs CONFIG_BRIDGE): %w", err)
	}
	keepSilent(b)
	if err := cmp.Or(netlink.LinkSetAlias(b, ownAlias), netlink.LinkSetARPOff(b), netlink.LinkSetUp(b)); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the bridge %s: %w", b.Name, err), netlink.LinkDel(b))
	}
	return b, nil
}

// keepSilent has a link come up without an IPv6 address: a cable modem serves only the first MAC that it hears.
func keepSilent(link netlink.Link) {
	const noAutomaticAddress = 1
	_ = netlink.LinkSetIP6AddrGenMode(link, noAutomaticAddress) // it fails only without IPv6
}

func isUp(link netlink.Link) bool { return link.Attrs().Flags&net.FlagUp != 0 }

// Blocked returns why the bridge cannot forward between the two ports, or "".
func Blocked(wan, lan string) string {
	p, err := makePlan(wan, lan)
	if err != nil {
		return err.Error()
	}
	port, err := netif.FindWAN(lan)
	switch {
	case len(p.loose) > 0:
		return p.loose[0].Attrs().Name + " is not in the bridge"
	case !isUp(p.bridge):
		return "the bridge " + p.bridge.Attrs().Name + " is down"
	case err != nil || !port.Up:
		return lan + " is down"
	}
	return ""
}

// HostSide returns the interface by which the host itself reaches the line: wan, or the bridge that it is in.
func HostSide(wan string) (string, error) {
	link, err := netlink.LinkByName(wan)
	if err == nil && link.Attrs().MasterIndex != 0 {
		var master netlink.Link
		master, err = netlink.LinkByIndex(link.Attrs().MasterIndex)
		if err == nil && master.Type() == "bridge" {
			link = master
		}
	}
	if err != nil {
		return "", fmt.Errorf("look up %q: %w", wan, err)
	}
	if isOurs(link) {
		return "", fmt.Errorf("this box has no address on the line, only the bridge %s: leave reflectors out, or give it one on a bridge of your own", link.Attrs().Name)
	}
	return link.Attrs().Name, nil
}

func isOurs(link netlink.Link) bool { return link.Type() == "bridge" && link.Attrs().Alias == ownAlias }

func portsOf(bridge netlink.Link, links []netlink.Link) []netlink.Link {
	return slices.DeleteFunc(slices.Clone(links), func(l netlink.Link) bool { return l.Attrs().MasterIndex != bridge.Attrs().Index })
}

// RemoveUnused removes the bridges that aqmd made, except those with a port that is being shaped.
func RemoveUnused() (removed []string, err error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	for _, link := range links {
		if !isOurs(link) || slices.ContainsFunc(portsOf(link, links), func(port netlink.Link) bool {
			return netif.WAN{Index: port.Attrs().Index}.Shaped()
		}) {
			continue
		}
		if err := netlink.LinkDel(link); err != nil {
			return removed, fmt.Errorf("remove the bridge %s: %w", link.Attrs().Name, err)
		}
		removed = append(removed, link.Attrs().Name)
	}
	return removed, nil
}
