package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"

	"aqmd/packet"
	"aqmd/qdisc"
)

// doubtOrder warns of each class that an earlier one takes packets from, where that cannot be what was meant.
func doubtOrder(classes []classDraft) (warnings []string) {
	for i := range classes {
		c := &classes[i]
		earlier, later := classes[:i], classes[i+1:]
		if at := slices.IndexFunc(earlier, func(e classDraft) bool { return e.takesAllOf(c) }); at >= 0 {
			warnings = append(warnings, fmt.Sprintf("%s: the class %q matches nothing, since %q comes first and takes all its packets; put it before that",
				c.header.Origin, c.name.value, earlier[at].name.value))
			continue
		}
		if c.rule.namesDevices() {
			continue
		}
		if at := slices.IndexFunc(earlier, func(e classDraft) bool { return e.holdsANetwork() }); at >= 0 {
			warnings = append(warnings, fmt.Sprintf("%s: the class %q does not apply to the devices of %q, which comes first; put it before that",
				c.header.Origin, c.name.value, earlier[at].name.value))
		}
		download := &c.directions[packet.Download]
		isCapped := download.max.setting != nil || download.maxEach.setting != nil
		if at := slices.IndexFunc(later, func(l classDraft) bool { return l.holds() }); at >= 0 && !isCapped {
			warnings = append(warnings, fmt.Sprintf(`%s: the class %q comes before %q, so its downloads can still fill a slow Wi-Fi; `+
				`give it download = { max_each = "auto" } too`, c.header.Origin, c.name.value, later[at].name.value))
		}
	}
	return warnings
}

// holds reports whether the class holds each device to its Wi-Fi's rate.
func (c *classDraft) holds() bool { return c.directions[packet.Download].maxEach.value.auto }

// holdsANetwork reports whether it does so for all the traffic of a whole prefix, which is most likely the home's.
func (c *classDraft) holdsANetwork() bool {
	r := &c.rule
	hasNetwork := slices.ContainsFunc(r.Hosts, func(p netip.Prefix) bool { return !p.IsSingleIP() })
	return c.holds() && hasNetwork && len(r.Hours) == 0 && r.coversTraffic(new(Rule))
}

func (c *classDraft) capsEach() bool {
	return c.directions[packet.Upload].maxEach.value.isSet() || c.directions[packet.Download].maxEach.value.isSet()
}

// takesAllOf reports whether c surely matches every packet that other does.
func (c *classDraft) takesAllOf(other *classDraft) bool {
	r := &c.rule
	// A class that caps each device also matches the IPv6 addresses of its devices.
	missesIPv6 := other.capsEach() && !c.capsEach()
	coversDevices := !r.namesDevices() || !missesIPv6 && r.coversDevices(&other.rule)
	return len(r.Hours) == 0 && coversDevices && r.coversTraffic(&other.rule)
}

func (r *Rule) namesDevices() bool {
	return len(r.Hosts)+len(r.HostRanges)+len(r.MACs)+len(r.Devices) > 0
}

func (r *Rule) coversDevices(other *Rule) bool {
	return other.namesDevices() && eachWithin(other.hostRanges(), r.hostRanges(), rangeWithin) &&
		eachWithin(other.MACs, r.MACs, equal) && eachWithin(other.Devices, r.Devices, strings.EqualFold)
}

func (r *Rule) hostRanges() []netipx.IPRange {
	ranges := slices.Clone(r.HostRanges)
	for _, prefix := range r.Hosts {
		ranges = append(ranges, netipx.RangeOfPrefix(prefix))
	}
	return ranges
}

// coversTraffic reports whether r matches all that other does, leaving their devices and hours aside.
func (r *Rule) coversTraffic(other *Rule) bool {
	portsWithin := func(inner, outer qdisc.PortRange) bool { return outer.First <= inner.First && inner.Last <= outer.Last }
	return r.coversSites(other) && covers(r.Remote, other.Remote, rangeWithin) && covers(r.Ports, other.Ports, portsWithin) &&
		covers(r.Protocols, other.Protocols, equal) && covers(r.DSCPs, other.DSCPs, equal)
}

func (r *Rule) coversSites(other *Rule) bool {
	if len(r.domains)+len(r.apps) == 0 {
		return true
	}
	domainWithin := func(inner, outer string) bool {
		return inner == outer || !strings.HasPrefix(inner, filePrefix) && strings.HasSuffix(inner, "."+outer)
	}
	return len(other.domains)+len(other.apps) > 0 && eachWithin(other.domains, r.domains, domainWithin) && eachWithin(other.apps, r.apps, equal)
}

// covers compares two rules' values for one key. A rule without any matches all.
func covers[T any](outer, inner []T, within func(inner, outer T) bool) bool {
	return len(outer) == 0 || len(inner) > 0 && eachWithin(inner, outer, within)
}

// eachWithin reports whether each inner value lies within one of the outer ones.
func eachWithin[T any](inner, outer []T, within func(inner, outer T) bool) bool {
	for _, value := range inner {
		if !slices.ContainsFunc(outer, func(o T) bool { return within(value, o) }) {
			return false
		}
	}
	return true
}

func equal[T comparable](a, b T) bool { return a == b }

func rangeWithin(inner, outer netipx.IPRange) bool {
	return outer.Contains(inner.From()) && outer.Contains(inner.To())
}
