package e2e

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/daemon/status"
	"aqmd/internal/lab"
	"aqmd/internal/netif"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
)

var _ shaper.FullPort = (*tun.Port)(nil)

func TestClosingAPortAgainLeavesItsSuccessorAlone(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	check(t, h.Router.Do(func() error {
		wan, err := tun.FindWAN(lab.WAN)
		if err != nil {
			return err
		}
		first, err := tun.Open(wan, packet.Upload, tun.Options{})
		if err != nil {
			return err
		}
		if err := first.Close(); err != nil {
			return err
		}
		second, err := tun.Open(wan, packet.Upload, tun.Options{})
		if err != nil {
			return err
		}
		return errors.Join(first.Close(), second.Verify(), second.Close())
	}))
}

func TestAChangeOfOffloadsIsFollowed(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "ethtool")
	h.shAll(h.Router, "ip link add tunnel type vxlan id 1 dstport 4789 dev wan", "ip link set tunnel up")
	d := h.keep(h.Router.StartDaemon(aqmd, "--wan", "tunnel", "--download", "10mbit"))
	h.sh(h.Router, "ethtool -K tunnel rx-gro-list on")
	eventually(t, time.Second, "it attaches again", func() bool {
		_, after, changed := strings.Cut(d.Log(), "the offloads of tunnel have changed")
		return changed && strings.Contains(after, "shaping")
	})
}

func TestHostsAreFoundInConntrackZones(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"ct zone set 7", "ct reply zone set 7"} {
		t.Run(rule, func(t *testing.T) {
			h := newHome(t)
			h.masquerade()
			_, err := h.Router.Run("nft", fmt.Sprintf("table ip zones { chain raw { type filter hook prerouting priority raw; %s; }; }", rule))
			check(t, err)
			d := h.shape("--upload", "5mbit")
			h.load(lab.Flows{Count: 1, Direction: packet.Upload})
			eventually(t, 3*time.Second, "status names the client", func() bool {
				hosts := h.status(d).Directions[0].Hosts
				return slices.ContainsFunc(hosts, func(host status.Host) bool { return host.Address == h.Client.Addr4 })
			})
		})
	}
}

func TestAnInterfacesDropsAreRead(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.shAll(h.Router, "ip link add near mtu 1500 type veth peer name far mtu 1000", "ip link set near up", "ip link set far up")
	check(t, h.Router.Do(func() error {
		near, nearErr := net.InterfaceByName("near")
		far, farErr := net.InterfaceByName("far")
		reader, readerErr := netif.NewDropReader()
		socket, socketErr := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err := errors.Join(nearErr, farErr, readerErr, socketErr); err != nil {
			return err
		}
		// Each frame is too long for the far end, and both ends count it.
		const frames = 3
		for range frames {
			_ = unix.Sendto(socket, make([]byte, 1400), 0, &unix.SockaddrLinklayer{Ifindex: near.Index}) // some kernels report the drop
		}
		for index, want := range map[int]netif.Drops{near.Index: {Sent: frames}, far.Index: {Received: frames}} {
			if got, err := reader.Read(index); err != nil || got != want {
				t.Errorf("interface %d has %+v and %v, want %+v", index, got, err, want)
			}
		}
		if _, err := reader.Read(math.MaxInt32); !errors.Is(err, unix.ENODEV) {
			t.Errorf("an interface that does not exist gives %v", err)
		}
		return errors.Join(reader.Close(), unix.Close(socket))
	}))
}
