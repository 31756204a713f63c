package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	mostTemporaries = 16
	// A temporary change lasts usualTemporary unless the request says otherwise, and at most longestTemporary.
	usualTemporary   = time.Hour
	longestTemporary = 24 * time.Hour
)

// temporary favours or limits one device for a while, in a class of its own.
type temporary struct {
	// class names no device, since anyone may read the metrics.
	class qdisc.Class
	about answer.Subject
	// ownClass is the one that the device had, whose quota goes on counting.
	ownClass string
	until    units.Time
}

func (t *temporary) kind() string {
	if t.class.Max != 0 {
		return answer.Limited
	}
	return answer.Favoured
}

func (t *temporary) isAbout(about answer.Subject) bool {
	return slices.ContainsFunc(t.about.IDs, func(id quality.Device) bool { return slices.Contains(about.IDs, id) })
}

// withTemporaries returns the settings that are to be in force. The caller holds the lock.
func (d *daemon) withTemporaries(c config.Config) config.Config {
	for _, t := range d.temporaries {
		c = c.WithClassFirst(t.class)
	}
	return c
}

// setTemporaries puts them in force, or else changes nothing. The caller holds the lock.
func (d *daemon) setTemporaries(next []temporary) error {
	previous := d.temporaries
	d.temporaries = next
	err := d.apply(d.resolved)
	if err != nil {
		d.temporaries = previous
		return errors.Join(err, d.apply(d.resolved))
	}
	return nil
}

// endTemporaries ends those that are due. The caller holds the lock.
func (d *daemon) endTemporaries() error {
	lasting := slices.DeleteFunc(slices.Clone(d.temporaries), func(t temporary) bool { return t.until <= d.host.Now() })
	if len(lasting) == len(d.temporaries) {
		return nil
	}
	d.Log.Info("a temporary change has ended")
	return d.setTemporaries(lasting)
}

// changeDevice favours or limits a device, or undoes that. With no action it only lists the changes.
func (d *daemon) changeDevice(request *control.Request) (control.Response, error) {
	about, found, err := d.findSubject(request.Device, d.inquire())
	if err != nil {
		return control.Response{}, err
	}
	d.lock.take()
	defer d.lock.release()
	if request.Action == "" {
		return control.Response{Changes: d.listTemporaries(about)}, nil
	}
	if d.stopped {
		return control.Response{}, errors.New("aqmd is stopping")
	}
	next := slices.DeleteFunc(slices.Clone(d.temporaries), func(t temporary) bool { return t.isAbout(about) })
	if request.Action == control.Undo && len(next) == len(d.temporaries) {
		return control.Response{}, fmt.Errorf("%.64q is neither favoured nor limited", request.Device)
	}
	if request.Action != control.Undo {
		t, err := d.newTemporary(request, about, found, next)
		if err != nil {
			return control.Response{}, err
		}
		next = append(next, t)
	}
	if err := d.setTemporaries(next); err != nil {
		return control.Response{}, err
	}
	d.Log.Info("a device is changed for a while", "device", about.Name, "action", string(request.Action))
	return control.Response{Changes: d.listTemporaries(about)}, nil
}

func (d *daemon) newTemporary(request *control.Request, about answer.Subject, found []history.Device, others []temporary) (temporary, error) {
	length := cmp.Or(request.For, usualTemporary)
	switch {
	case len(about.IDs) == 0 || slices.Contains(about.IDs, quality.Router):
		return temporary{}, fmt.Errorf(`%.64q is no device in the home that aqmd knows: "aqmd devices" lists them`, request.Device)
	case length < time.Second || length > longestTemporary:
		return temporary{}, fmt.Errorf("a change lasts from a second to %.0f hours: for longer, write a class", longestTemporary.Hours())
	case len(others) >= mostTemporaries:
		return temporary{}, fmt.Errorf("%d devices are changed already, which is the limit", mostTemporaries)
	}
	t := temporary{about: about, until: d.host.Now().Add(length), class: qdisc.Class{Name: freeClassName(others, d.resolved.Rules), Match: d.matchOf(about)}}
	for _, device := range found {
		t.ownClass = cmp.Or(t.ownClass, device.Class)
	}
	switch {
	case request.Action == control.Favour:
		t.class.Priority = qdisc.High
	case request.Action == control.Limit && request.Rate.Paced():
		t.class.Max = min(request.Rate, d.downloadCapOf(t.ownClass))
	default:
		return temporary{}, errors.New("the action is favour, undo, or limit with a rate such as 1mbit")
	}
	return t, nil
}

func freeClassName(taken []temporary, rules []config.Rule) string {
	for n := 1; ; n++ {
		name := fmt.Sprint("temporary ", n)
		isTemporary := slices.ContainsFunc(taken, func(t temporary) bool { return t.class.Name == name })
		if !isTemporary && !slices.ContainsFunc(rules, func(r config.Rule) bool { return r.Name == name }) {
			return name
		}
	}
}

// matchOf takes the addresses that are in use too, since a MAC may be hidden behind a repeater.
func (d *daemon) matchOf(about answer.Subject) (m qdisc.Match) {
	for _, id := range about.IDs {
		addresses := d.watcher.Addresses(id)
		if id.MAC != (packet.MAC{}) {
			m.MACs = append(m.MACs, id.MAC)
		} else {
			addresses = append(addresses, id.Address)
		}
		for _, address := range addresses {
			m.Hosts = append(m.Hosts, netip.PrefixFrom(address.IP(), address.IP().BitLen()))
		}
	}
	return m
}

// downloadCapOf returns the most that a class gives one device, so that a limit never makes that faster.
func (d *daemon) downloadCapOf(name string) units.Rate {
	download := d.directions[packet.Download]
	for _, class := range download.settings.Qdisc.Classes() {
		if limits := class.LimitsAt(download.link().Rate); class.Name == name {
			return min(cmp.Or(limits.Max, units.Unlimited), cmp.Or(limits.MaxEach, units.Unlimited))
		}
	}
	return units.Unlimited
}

// listTemporaries returns those of one device, or with the zero subject all. The caller holds the lock.
func (d *daemon) listTemporaries(about answer.Subject) (changes status.Changes) {
	for _, t := range d.temporaries {
		if about.Name == "" || t.isAbout(about) {
			until := d.localTime().Add(t.until.Sub(d.host.Now())).Round(time.Second)
			changes = append(changes, status.Change{Device: t.about.Name, Kind: t.kind(), Limit: t.class.Max, Until: until, Class: t.class.Name})
		}
	}
	return changes
}

// rememberTemporaries makes an event of each, and counts its traffic for the device's own class. The caller holds the lock.
func (d *daemon) rememberTemporaries(s *history.Second) {
	for _, t := range d.temporaries {
		s.Conditions[history.Condition{Kind: t.kind(), Device: t.about.IDs[0]}] = 0
		if t.ownClass != "" {
			s.Classes[t.ownClass] = s.Classes[t.ownClass].Plus(s.Classes[t.class.Name])
		}
		delete(s.Classes, t.class.Name)
		for i := range s.Devices {
			if s.Devices[i].Class == t.class.Name {
				s.Devices[i].Class = t.ownClass
			}
		}
	}
}
