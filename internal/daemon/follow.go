package daemon

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/netif"
	"aqmd/packet"
)

// follow makes the steering match the settings and the WAN as it is now, and
// logs each new reason why it cannot. The caller holds the lock.
func (d *daemon) follow() error {
	err := d.steer()
	if d.config.LAN != "" && d.wan != nil {
		err = errors.Join(err, d.joinPorts())
	}
	switch {
	case err == nil:
		d.manager.Notify(stateText + strings.Join(d.summary(), "; "))
	case sameTrouble(err, d.trouble):
	case errors.Is(err, netif.ErrNoInterface):
		d.Log.Warn("waiting for an interface to appear", "cause", err)
		d.manager.Notify(stateText + "waiting: " + err.Error())
	default:
		d.Log.Error("cannot shape", "error", err)
		d.manager.Notify(stateText + "cannot shape: " + strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	d.trouble = err
	return err
}

// sameTrouble ignores the list of other interfaces in the error about a missing one.
func sameTrouble(now, before error) bool {
	if before == nil {
		return false
	}
	return now.Error() == before.Error() || errors.Is(now, netif.ErrNoInterface) && errors.Is(before, netif.ErrNoInterface)
}

func (d *daemon) joinPorts() error {
	joined, blocked, err := d.host.Bridge(d.config.WAN, d.config.LAN)
	if joined != "" {
		d.Log.Info("joined the ports in a bridge, which outlives aqmd", "bridge", joined, "wan", d.config.WAN, "lan", d.config.LAN)
	}
	if err == nil && blocked != "" && blocked != d.blocked {
		d.Log.Warn("no traffic can pass", "cause", blocked)
	}
	d.blocked = blocked
	return err
}

func (d *daemon) steer() error {
	wan, err := d.host.FindWAN(d.config.WAN)
	if err != nil {
		return errors.Join(err, d.leaveWAN())
	}
	same := d.wan != nil && d.wan.State().Index == wan.State().Index
	rival := d.hasRival(wan)
	if same && rival && d.directions[packet.Upload].claims() {
		return checkUnclaimed(wan) // the one with the upload stays, and goes on when the other has let go
	}
	if !same || rival {
		if err := d.moveTo(wan); err != nil {
			return err
		}
	}
	d.wan = wan
	for _, way := range d.directions {
		err = errors.Join(err, way.follow(wan, &d.config))
	}
	return err
}

// moveTo leaves the present interface, and makes sure that wan is free.
func (d *daemon) moveTo(wan wanLink) error {
	if err := d.leaveWAN(); err != nil {
		return err
	}
	if err := checkUnclaimed(wan); err != nil {
		return err
	}
	if d.config.LAN == "" && wan.Alone() {
		d.Log.Warn("this is the host's only interface, so its traffic with the LAN is shaped too", "wan", wan.State().Name)
	}
	_, err := wan.RemoveStale()
	return err
}

func (d *daemon) leaveWAN() (err error) {
	for _, way := range d.directions {
		err = errors.Join(err, way.detach(), way.closeWatch())
	}
	d.wan = nil
	return err
}

// hasRival reports whether another aqmd holds a direction of wan. Two that waited for it can attach at once.
func (d *daemon) hasRival(wan wanLink) bool {
	return slices.ContainsFunc(d.directions[:], func(way *direction) bool { return !way.claims() && wan.Claimed(way.way) })
}

func checkUnclaimed(wan wanLink) error {
	if slices.ContainsFunc(packet.Directions[:], wan.Claimed) {
		return fmt.Errorf("%w %s: stop it first, or change it with \"aqmd set\"", netif.ErrClaimed, wan.State().Name)
	}
	return nil
}
