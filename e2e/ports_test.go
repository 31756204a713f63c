package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/status"
	"aqmd/internal/lab"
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
