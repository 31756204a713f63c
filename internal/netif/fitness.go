package netif

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// ErrUnfit is wrapped by the error about an interface whose packets the detour would break.
var ErrUnfit = errors.New("aqmd would break its traffic")

// CheckDetour reports whether that direction of w depends on something that a
// packet loses on the detour. The error names the interface to shape instead.
func (w WAN) CheckDetour(d packet.Direction) error {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the interfaces: %w", err)
	}
	host := links(all)
	wan := host.byIndex(w.Index)
	if wan == nil {
		return nil // whoever attaches to it finds that it has gone
	}
	why := host.unfitKind(wan)
	if why == "" && d == packet.Download {
		why = host.unfitBridge(wan)
	}
	if why == "" {
		return nil
	}
	return fmt.Errorf("cannot shape the %s of %s, since %w: %s", d, w.Name, ErrUnfit, why)
}

// MayBeFirewalled reports whether CheckDetour's answer for w can change without a notification from the kernel.
func (w WAN) MayBeFirewalled() bool {
	if w.kind != "bridge" && w.kind != "vlan" && w.kind != "macvlan" {
		return false
	}
	_, err := os.Stat(bridgeSettings)
	return err == nil
}

// links is the host's interfaces.
type links []netlink.Link

func (all links) byIndex(index int) netlink.Link {
	at := slices.IndexFunc(all, func(l netlink.Link) bool { return l.Attrs().Index == index })
	if at < 0 {
		return nil
	}
	return all[at]
}

// parent returns the interface that link is stacked on, or nil.
func (all links) parent(link netlink.Link) netlink.Link {
	attrs := link.Attrs()
	inAnotherNamespace := attrs.NetNsID >= 0
	if inAnotherNamespace || link.Type() == "veth" || attrs.ParentIndex == attrs.Index {
		return nil
	}
	return all.byIndex(attrs.ParentIndex)
}

// names lists the interfaces that match, as a phrase.
func (all links) names(matches func(netlink.Link) bool) string {
	var names []string
	for _, link := range all {
		if matches(link) {
			names = append(names, link.Attrs().Name)
		}
	}
	return strings.Join(names, " or ")
}

func (all links) portsOf(master netlink.Link) string {
	return all.names(func(l netlink.Link) bool { return l.Attrs().MasterIndex == master.Attrs().Index })
}

const portToModem = "the port that faces the modem"

// unfitKind returns why an interface of wan's kind cannot be shaped, with the cure, or "".
func (all links) unfitKind(wan netlink.Link) string {
	below := portToModem
	if parent := all.parent(wan); parent != nil {
		below = parent.Attrs().Name
	}
	switchPorts := all.names(func(l netlink.Link) bool { return l.Type() == "dsa" && all.parent(l) == wan })
	switch kind := wan.Type(); {
	case kind == "xfrm" || kind == "vti" || kind == "vti6":
		return "the packets of an IPsec interface would lose their IPsec state; shape " + below + " instead"
	case kind == "vrf":
		return "the packets of a VRF would lose their routes; shape its port " + cmp.Or(all.portsOf(wan), "to the modem") + " instead"
	case choosesPeerByPacket(wan):
		return "the packets of this tunnel would lose their far ends; shape " + below + " instead"
	case switchPorts != "":
		return "the packets of a built-in switch would lose their ports; shape whichever of " + switchPorts + " faces the modem"
	}
	return ""
}

// choosesPeerByPacket reports whether link is a tunnel that is told its far end along with each packet.
func choosesPeerByPacket(link netlink.Link) bool {
	switch tunnel := link.(type) {
	case *netlink.Vxlan:
		return tunnel.FlowBased
	case *netlink.Geneve:
		return tunnel.FlowBased
	case *netlink.Gretap:
		return tunnel.FlowBased
	case *netlink.Gretun:
		return tunnel.FlowBased || len(tunnel.Remote) == 0 || tunnel.Remote.IsUnspecified()
	case *netlink.Iptun:
		return tunnel.FlowBased
	case *netlink.Ip6tnl:
		return tunnel.FlowBased
	case *netlink.BareUDP:
		return true
	}
	return false
}

// unfitBridge returns why wan's downloads cannot be shaped, with the cure, or "". With br_netfilter,
// a bridge has undone NAT before its own hook runs, and the detour would lose the connection that says so.
func (all links) unfitBridge(wan netlink.Link) string {
	bridge := wan
	for bridge != nil && bridge.Type() != "bridge" {
		if bridge.Type() == "vlan" && !bridgeSetting("filter-vlan-tagged") {
			return ""
		}
		bridge = all.parent(bridge)
	}
	if bridge == nil {
		return ""
	}
	if _, err := os.Stat(bridgeSettings); err != nil {
		return "" // br_netfilter is not loaded
	}
	ownIPv4, ownIPv6 := firewallsOnItsOwn(bridge)
	var turnOff string
	switch {
	case bridgeSetting("call-iptables"):
		turnOff = "sysctl net.bridge.bridge-nf-call-iptables=0"
	case bridgeSetting("call-ip6tables") && hasGlobalIPv6(wan):
		turnOff = "sysctl net.bridge.bridge-nf-call-ip6tables=0"
	case ownIPv4 || ownIPv6:
		turnOff = "ip link set " + bridge.Attrs().Name + " type bridge nf_call_iptables 0 nf_call_ip6tables 0"
	default:
		return ""
	}
	return fmt.Sprintf("with br_netfilter, replies through NAT would lose their connections; shape the bridge's port to the modem (%s) instead, or run %q",
		cmp.Or(all.portsOf(bridge), "it has none yet"), turnOff)
}

const bridgeSettings = "/proc/sys/net/bridge"

func bridgeSetting(name string) bool {
	value, err := os.ReadFile(bridgeSettings + "/bridge-nf-" + name)
	return err == nil && strings.TrimSpace(string(value)) != "0"
}

// firewallsOnItsOwn reads a bridge's own nf_call_iptables and nf_call_ip6tables, which the netlink library leaves out.
func firewallsOnItsOwn(bridge netlink.Link) (ipv4, ipv6 bool) {
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK)
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(bridge.Attrs().Index)
	request.AddData(header)
	answers, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil || len(answers) != 1 {
		return false, false // the bridge has just gone
	}
	options := Attribute(Attribute(answers[0][header.Len():], unix.IFLA_LINKINFO), unix.IFLA_INFO_DATA)
	isOn := func(option uint16) bool { return slices.Equal(Attribute(options, option), []byte{1}) }
	return isOn(unix.IFLA_BR_NF_CALL_IPTABLES), isOn(unix.IFLA_BR_NF_CALL_IP6TABLES)
}

// Attribute returns the value of one of the netlink attributes in list, or nil.
func Attribute(list []byte, kind uint16) []byte {
	attributes, _ := nl.ParseRouteAttr(list) // a damaged list has none
	for _, a := range attributes {
		if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return a.Value
		}
	}
	return nil
}

func hasGlobalIPv6(link netlink.Link) bool {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_V6) // without IPv6 there are none
	return slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.IsGlobalUnicast() })
}
