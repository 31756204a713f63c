package netif

import (
	"os"
	"slices"

	"github.com/vishvananda/netlink"
)

// SQMStateFile returns the path of the file that sqm-scripts has while it shapes a device.
func SQMStateFile(device string) string { return "/var/run/sqm/" + device + ".state" }

// OtherShaper names something else that shapes w, or returns "".
func (w WAN) OtherShaper() string {
	if _, err := os.Stat(SQMStateFile(w.Name)); err == nil {
		return "sqm-scripts"
	}
	qdiscs, _ := netlink.QdiscList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: w.Index}}) // an interface that is gone has none
	for _, q := range qdiscs {
		// The kernel's default qdisc has no handle, and no rate even if it is cake.
		if slices.Contains([]string{"cake", "htb", "hfsc"}, q.Type()) && q.Attrs().Handle != 0 {
			return "a qdisc " + q.Type()
		}
	}
	return ""
}
