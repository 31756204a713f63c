package doctor

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"aqmd/internal/netif"
	"aqmd/packet"
)

// checkProgramsAhead reports other tools' eBPF programs that see the WAN's packets before aqmd does.
func checkProgramsAhead(wan netif.WAN, link netlink.Link) error {
	var found []string
	if xdp := link.Attrs().Xdp; xdp != nil && xdp.Attached {
		found = append(found, fmt.Sprintf("an XDP program sees the download first, and what it redirects is not shaped (\"ip link set %s xdp off\" removes it)", wan.Name))
	}
	for _, d := range packet.Directions {
		if names := wan.ProgramsAhead(d); len(names) > 0 {
			found = append(found, fmt.Sprintf("the tcx program %s sees the %s first, and again after the queue; "+
				"only what it answers with TCX_NEXT is shaped (\"bpftool net\" lists it)", strings.Join(names, " and "), d))
		}
	}
	if len(found) == 0 {
		return nil
	}
	return fmt.Errorf("on %s, %s", wan.Name, strings.Join(found, "; "))
}

// checkFlowtables reports a flowtable that can take packets around the WAN's hooks, or else says what it found.
func checkFlowtables(link netlink.Link) (found string, err error) {
	wan := link.Attrs().Name
	below := interfacesBelow(link)
	found = "there is no flowtable"
	var firewall nftables.Conn
	tables, _ := firewall.ListTables() // a kernel without nftables has no flowtable
	for _, table := range tables {
		flowtables, _ := firewall.ListFlowtables(table) // the table may just have gone
		for _, f := range flowtables {
			name := fmt.Sprintf("the flowtable %q of the nftables table %q", f.Name, table.Name)
			if f.Flags&nftables.FlowtableFlagsHWOffload != 0 {
				return "", fmt.Errorf("%s asks for hardware offload: if \"aqmd status\" says that traffic goes around aqmd, turn that off", name)
			}
			if at := slices.IndexFunc(below, func(port string) bool { return slices.Contains(f.Devices, port) }); at >= 0 {
				return "", fmt.Errorf("%s takes downloads from %s before they reach %s: shape %[2]s instead, or turn flow offload off", name, below[at], wan)
			}
			found = "the software flowtable is shaped like other traffic"
		}
	}
	return found, nil
}

// interfacesBelow names the interfaces that link's packets pass on their way to the line.
func interfacesBelow(link netlink.Link) (names []string) {
	all, _ := netlink.LinkList() // a dump that a change interrupted still has most
	var carriers []string
	if link.Attrs().EncapType == "ppp" {
		carriers = pppoePorts()
	}
	for _, other := range all {
		attrs := other.Attrs()
		isParent := link.Type() == "vlan" && link.Attrs().NetNsID < 0 && attrs.Index == link.Attrs().ParentIndex
		isPort := link.Type() == "bridge" && attrs.MasterIndex == link.Attrs().Index
		if isParent || isPort || slices.Contains(carriers, attrs.Name) {
			names = append(append(names, attrs.Name), interfacesBelow(other)...)
		}
	}
	return names
}

// pppoePorts names the interfaces that carry a PPPoE session.
func pppoePorts() (names []string) {
	sessions, _ := os.ReadFile("/proc/net/pppoe") // without the module there are none
	for line := range strings.Lines(string(sessions)) {
		if fields := strings.Fields(line); len(fields) == 3 && fields[0] != "Id" {
			names = append(names, fields[2])
		}
	}
	return names
}
