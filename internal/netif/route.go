package netif

import (
	"cmp"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
)

// DefaultRouteInterface returns the interface of the preferred default route, IPv4's before IPv6's, or "" if there is none.
func DefaultRouteInterface() string {
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_ALL) // after an error the caller asks the user
	slices.SortStableFunc(routes, func(a, b netlink.Route) int {
		return cmp.Or(cmp.Compare(a.Family, b.Family), cmp.Compare(a.Priority, b.Priority))
	})
	for _, route := range routes {
		if route.Dst == nil {
			continue // neither IPv4 nor IPv6
		}
		if prefixLen, _ := route.Dst.Mask.Size(); prefixLen != 0 {
			continue
		}
		link, err := netlink.LinkByIndex(route.LinkIndex)
		if err == nil && slices.Contains(InterfaceNames(), link.Attrs().Name) {
			return link.Attrs().Name
		}
	}
	return ""
}

// Alone reports whether w is the host's only way to other hosts, so that its traffic with the LAN uses w too.
// Tunnels and interfaces without a carrier do not count.
func (w WAN) Alone() bool {
	return !slices.ContainsFunc(InterfaceNames(), func(name string) bool {
		other, err := net.InterfaceByName(name)
		return err == nil && other.Index != w.Index && other.Flags&net.FlagRunning != 0 && other.Flags&net.FlagPointToPoint == 0
	})
}
