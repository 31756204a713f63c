// Package rules keeps the classes up to date with what changes beside the settings: the devices' leases, and the time of day.
package rules

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/config/hours"
	"aqmd/internal/daemon/leases"
	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/qdisc"
)

const (
	// rereadEvery is how often leases that have not changed are read, since some may have ended, and how often the time zone is.
	rereadEvery = time.Minute
	// mostMACs of one name are remembered. A phone may take a new one every day.
	mostMACs = 16
)

// Tracker says what each rule matches at present. It reads no file that the rules do not need.
type Tracker struct {
	// ZoneSource must be set before the first Update.
	ZoneSource hours.ZoneSource

	rules      []config.Rule
	leaseFiles []string

	// readAt is zero if the files are to be read at once.
	readAt        time.Time
	leasesVersion string
	leases        leases.Leases
	zone          *time.Location
	zoneError     error
	// devices has those of the rules' names that have been seen.
	devices map[string]device
}

// device is where a name has been seen.
type device struct {
	// macs has the latest last. They outlast the leases, since a device may go on without one, as when the server restarts.
	macs []packet.MAC
	// addresses do not, since the server hands them to others.
	addresses []netip.Addr
}

// Use takes new settings.
func (t *Tracker) Use(c *config.Config) {
	t.rules, t.leaseFiles = c.Rules, c.Leases
	t.readAt = time.Time{}
}

func (t *Tracker) hasDevices() bool {
	return slices.ContainsFunc(t.rules, func(r config.Rule) bool { return len(r.Devices) > 0 })
}

func (t *Tracker) hasHours() bool {
	return slices.ContainsFunc(t.rules, func(r config.Rule) bool { return len(r.Hours) > 0 })
}

// CanChange reports whether any rule depends on the leases or the time.
func (t *Tracker) CanChange() bool { return t.hasDevices() || t.hasHours() }

// Update reads the files that may have changed. With an error about the leases, it still uses those that it could read.
func (t *Tracker) Update(now time.Time) (leasesError error) {
	isDue := t.readAt.IsZero() || now.Sub(t.readAt) >= rereadEvery
	if isDue {
		t.readAt = now
	}
	if isDue && t.hasHours() {
		t.zone, t.zoneError = t.ZoneSource.Zone()
	}
	if !t.hasDevices() {
		return nil
	}
	if version := leases.Version(t.leaseFiles); isDue || version != t.leasesVersion {
		t.leasesVersion = version
		t.leases, leasesError = leases.Read(t.leaseFiles, now)
		t.findDevices()
	}
	return leasesError
}

func (t *Tracker) findDevices() {
	known := t.devices
	t.devices = map[string]device{}
	for i := range t.rules {
		for _, name := range t.rules[i].Devices {
			earlier, wasSeen := known[name]
			if hosts := t.leases.Named(name); wasSeen || len(hosts) > 0 {
				t.devices[name] = t.deviceOf(name, hosts, earlier.macs)
			}
		}
	}
}

// deviceOf leaves out what has since gone to another name.
func (t *Tracker) deviceOf(name string, hosts []leases.Host, earlierMACs []packet.MAC) device {
	isAnothers := func(owner string) bool { return owner != "" && !leases.SameName(owner, name) }
	d := device{macs: slices.Clone(earlierMACs)}
	d.macs = slices.DeleteFunc(d.macs, func(mac packet.MAC) bool { return isAnothers(t.leases.NameOfMAC(mac)) })
	d.macs = d.macs[max(len(d.macs)-mostMACs, 0):]
	for _, h := range hosts {
		if h.MAC != (packet.MAC{}) && !slices.Contains(d.macs, h.MAC) {
			d.macs = append(d.macs, h.MAC)
		}
		if h.Address.IsValid() && !slices.Contains(d.addresses, h.Address) && t.leases.Holder(h.Address) == h {
			d.addresses = append(d.addresses, h.Address)
		}
	}
	return d
}

// Matches returns one for each rule.
func (t *Tracker) Matches(now time.Time) []qdisc.Match {
	matches := t.MatchesAtAnyHour()
	for i := range matches {
		matches[i].Off = matches[i].Off || !t.InHours(i, now)
	}
	return matches
}

// MatchesAtAnyHour is Matches without the rules' hours.
func (t *Tracker) MatchesAtAnyHour() (matches []qdisc.Match) {
	for i := range t.rules {
		matches = append(matches, t.match(&t.rules[i]))
	}
	return matches
}

func (t *Tracker) match(rule *config.Rule) qdisc.Match {
	m := rule.Match
	m.Hosts, m.MACs = slices.Clone(m.Hosts), slices.Clone(m.MACs)
	for _, name := range rule.Devices {
		m.MACs = append(m.MACs, t.devices[name].macs...)
		for _, address := range t.devices[name].addresses {
			m.Hosts = append(m.Hosts, netip.PrefixFrom(address, address.BitLen()))
		}
	}
	// A match without hosts would be for all of them.
	m.Off = len(rule.Devices) > 0 && len(m.Hosts)+len(m.HostRanges)+len(m.MACs) == 0
	return m
}

// InHours reports whether a time is within the hours of the rule at a place. While the clock is not set, it is within none.
func (t *Tracker) InHours(place int, now time.Time) bool {
	all := t.rules[place].Hours
	return len(all) == 0 || !hours.ClockIsUnset(now) && all.Holds(now.In(t.zone))
}

// DeviceNotes names the rules' devices that have not been seen.
func (t *Tracker) DeviceNotes() (notes []string) {
	for i := range t.rules {
		for _, name := range t.rules[i].Devices {
			if _, seen := t.devices[name]; !seen {
				notes = append(notes, fmt.Sprintf("The class %q names the device %q, which has not been seen. %s", t.rules[i].Name, name, t.hint(name)))
			}
		}
	}
	return notes
}

// ClockNotes says what is wrong with the time that the hours are judged by.
func (t *Tracker) ClockNotes(now time.Time) (notes []string) {
	if !t.hasHours() {
		return nil
	}
	if t.zoneError != nil {
		notes = append(notes, fmt.Sprintf("The classes' hours are in UTC: %v.", t.zoneError))
	}
	if hours.ClockIsUnset(now) {
		notes = append(notes, fmt.Sprintf("The clock says %s, so the classes with hours match nothing until it is set.", now.Format(time.DateOnly)))
	}
	return notes
}

// HoursNotes names the classes that are outside their hours.
func (t *Tracker) HoursNotes(now time.Time) (notes []string) {
	for i := range t.rules {
		if !t.InHours(i, now) && !hours.ClockIsUnset(now) {
			notes = append(notes, fmt.Sprintf("The class %q is outside its hours: it is %s here.", t.rules[i].Name, now.In(t.zone).Format("Monday 15:04 MST")))
		}
	}
	return notes
}

func (t *Tracker) hint(name string) string {
	known := t.leases.Names()
	if len(known) == 0 {
		return "No lease has a name: if this box is the DHCP server, give its file as leases, and otherwise use the device's address or MAC."
	}
	nearest, isNear := suggest.Nearest(name, known)
	if !isNear {
		return fmt.Sprintf("It may be switched off, since even the nearest name, %q, is not like it.", nearest)
	}
	return fmt.Sprintf("The nearest name is %q.", nearest)
}
