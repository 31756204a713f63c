package status

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/health"
	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// Host is an inside host's part in one direction, over the report's window.
type Host struct {
	Address netip.Addr `json:"address"`
	Name    string     `json:"name,omitempty"`
	// Rate is its traffic into the queue, and Throughput that out of it.
	Rate       units.Rate `json:"bits_per_second"`
	Throughput units.Rate `json:"throughput_bits_per_second"`
	Delay      Seconds    `json:"mean_delay_seconds"`
	Dropped    int64      `json:"dropped_packets"`
	// Class is the one that has most of its traffic, if there are classes.
	Class string `json:"class,omitempty"`
	// Overloads is set for the host that holds most of a queue that is overloaded.
	Overloads bool `json:"overloads,omitempty"`

	mac    packet.MAC
	waited time.Duration
}

// shownHosts is how many of the busiest hosts a terminal gets for each direction, so that both lists fit with the rest.
const shownHosts = 10

// busiest returns the hosts that have used d, the busiest first.
func busiest(d *Direction, uses inside.Uses, window time.Duration) (hosts []Host) {
	for address, use := range uses {
		if address == (packet.Addr{}) {
			continue
		}
		h := Host{
			Address: address.IP(), Rate: units.RateOf(use.Offered, window), Throughput: units.RateOf(use.Sent, window),
			Delay: Seconds(use.Waited.Seconds() / float64(max(use.SentPackets, 1))), Dropped: use.Dropped,
			mac: use.MAC, waited: use.Waited,
		}
		if int(use.Class) < len(d.Classes) {
			h.Class = d.Classes[use.Class].Name
		}
		hosts = append(hosts, h)
	}
	slices.SortFunc(hosts, func(a, b Host) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), a.Address.Compare(b.Address)) })

	overloaded := slices.ContainsFunc(d.Problems, func(p health.Problem) bool { return p.Kind == health.Overloaded })
	if overloaded && len(hosts) > 0 {
		// The sum of a host's waits is in proportion to how many of its packets were queued.
		fullest := slices.MaxFunc(hosts, func(a, b Host) int { return cmp.Compare(a.waited, b.waited) })
		hosts[slices.Index(hosts, fullest)].Overloads = true
	}
	return hosts
}

// NameHosts gives each host the name that nameOf knows for its address or its MAC.
func (r *Report) NameHosts(nameOf func(netip.Addr, packet.MAC) string) {
	for _, d := range r.Directions {
		for i := range d.Hosts {
			h := &d.Hosts[i]
			h.Name = nameOf(h.Address, h.mac)
		}
	}
	for i := range r.Calls {
		c := &r.Calls[i]
		c.Name = nameOf(c.Address, c.mac)
	}
}

func (h *Host) String() string { return withName(h.Address, h.Name) }

func withName(address netip.Addr, name string) string {
	if name == "" {
		return address.String()
	}
	return address.String() + " (" + name + ")"
}

// culprits returns a line for each host that overloads a direction.
func (r *Report) culprits() (lines []string) {
	for _, d := range r.Directions {
		for _, h := range d.Hosts {
			if h.Overloads {
				lines = append(lines, fmt.Sprintf("The host %v fills the %s's queue.\n", &h, d.Direction))
			}
		}
	}
	return lines
}

func (r *Report) hostTable() table.Table {
	t := table.Table{{"Busiest hosts", "offered", "throughput", "mean delay", "dropped", "class"}}
	for _, d := range r.Directions {
		for _, h := range d.Hosts[:min(len(d.Hosts), shownHosts)] {
			t.Add(d.Direction+" "+h.String(), h.Rate.String(), h.Throughput.String(), units.Delay(h.Delay.duration()), fmt.Sprint(h.Dropped), cmp.Or(h.Class, "-"))
		}
		if more := len(d.Hosts) - shownHosts; more > 0 {
			t.Add(fmt.Sprintf("and %d more, with --json", more))
		}
	}
	return unlessEmpty(t)
}
