package netif

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
)

// No test machine has a DSA switch, so its links are made up.
func TestThePortBelowASwitchIsRefused(t *testing.T) {
	conduit := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 2, Name: "eth0", NetNsID: -1}}
	port := &netlink.GenericLink{LinkType: "dsa", LinkAttrs: netlink.LinkAttrs{Index: 3, Name: "wan", ParentIndex: 2, NetNsID: -1}}
	host := links{conduit, port}
	if why := host.unfitKind(conduit); !strings.Contains(why, "whichever of wan") {
		t.Errorf("for the conduit it says %q", why)
	}
	if why := host.unfitKind(port); why != "" {
		t.Errorf("for the port it says %q", why)
	}
}
