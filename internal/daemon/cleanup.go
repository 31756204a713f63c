package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"

	"aqmd/internal/daemon/bridge"
	"aqmd/internal/daemon/control"
	"aqmd/internal/detour"
	"aqmd/internal/netif"
)

// Cleanup removes the filters, bridges and sockets that aqmd made, except what
// a running daemon uses. It returns a line about each.
func Cleanup() (done []string, err error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	for _, i := range interfaces {
		wan := netif.WAN{Name: i.Name, Index: i.Index}
		if wan.Shaped() {
			done = append(done, "left "+i.Name+" alone: a running aqmd shapes it")
		}
		removed, failure := detour.RemoveStale(wan)
		err = errors.Join(err, failure)
		if removed {
			done = append(done, "removed the tc filters from "+i.Name)
		}
	}
	bridges, failure := bridge.RemoveUnused()
	for _, name := range bridges {
		done = append(done, "removed the bridge "+name)
	}
	for _, path := range control.RemoveDead() {
		done = append(done, "removed the socket "+path)
	}
	err = errors.Join(err, failure)
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w: use sudo", err)
	}
	return done, err
}
