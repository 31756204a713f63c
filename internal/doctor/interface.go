package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"aqmd/internal/detour"
	"aqmd/internal/netif"
	"aqmd/packet"
)

func (f *Findings) examineInterface(name string, privileged, bridged bool) {
	if name == "" {
		f.note("interface", warning, errors.New("there is no default route to go by: give --wan"), "")
		return
	}
	wan, err := netif.FindWAN(name)
	var link netlink.Link
	if err == nil {
		link, err = netlink.LinkByIndex(wan.Index)
	}
	if err != nil {
		f.note("interface", failure, err, "")
		return
	}
	kind := map[packet.Link]string{packet.Ethernet: "Ethernet", packet.RawIP: "plain IP"}[wan.Link]
	state := "is up"
	if !wan.Up && bridged {
		state = "is down until aqmd brings it up"
	} else if !wan.Up {
		err = fmt.Errorf("%s is down, so nothing will pass: run \"ip link set %[1]s up\"", name)
	}
	f.note("interface", warning, err, fmt.Sprintf("%s %s, %s, MTU %d", name, state, kind, link.Attrs().MTU))
	if wan.Up {
		f.note("carrier", warning, checkCarrier(wan), name+" has a link")
	}
	if wan.Shaped() {
		f.note("daemon", warning, fmt.Errorf("an aqmd is shaping %s already: see \"aqmd status\"", name), "")
	}
	if err := detour.CheckHooks(wan); err != nil {
		f.note("qdiscs", failure, err, "")
	} else {
		f.note("qdiscs", warning, checkShapers(link), "no other shaper is in the way")
	}
	f.note("detour", failure, cmp.Or(wan.CheckDetour(packet.Upload), wan.CheckDetour(packet.Download)), "its packets can pass through aqmd")
	if privileged {
		f.note("other programs", warning, checkProgramsAhead(wan, link), "no XDP or tcx program runs before aqmd")
		found, err := checkFlowtables(link)
		f.note("flow offload", warning, err, found)
	}
}

func checkCarrier(wan netif.WAN) error {
	if wan.NoCarrier {
		return fmt.Errorf("%s has no carrier, so nothing will pass: check its cable, and that the modem is on", wan.Name)
	}
	return nil
}

func checkShapers(link netlink.Link) error {
	qdiscs, err := netlink.QdiscList(link)
	for _, q := range qdiscs {
		if slices.Contains([]string{"cake", "htb", "hfsc", "tbf", "netem"}, q.Type()) {
			return fmt.Errorf("%s has a %s qdisc, which could limit the line again after aqmd: stop what added it, or run \"tc qdisc del dev %[1]s root\"",
				link.Attrs().Name, q.Type())
		}
	}
	return err
}
