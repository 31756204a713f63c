package status

import (
	"strconv"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/qdisc"
)

// unmatchedClasses names the active classes that have had no packet in any direction.
func unmatchedClasses(directions []Direction) []string {
	received := map[string]qdisc.Packets{}
	for _, d := range directions {
		for _, class := range d.Classes {
			received[class.Name] += class.Received.Packets
		}
	}
	if len(received) == 0 {
		return nil
	}
	var names []string
	classes := directions[0].Classes
	for _, class := range classes[:len(classes)-1] { // the last is the default
		if received[class.Name] == 0 && !class.Inactive {
			names = append(names, strconv.Quote(class.Name))
		}
	}
	if len(names) == 0 {
		return nil
	}
	subject := "The class " + names[0] + " has"
	if len(names) > 1 {
		subject = "The classes " + strings.Join(names, ", ") + " have"
	}
	return []string{subject + " matched no packet yet. If such traffic has passed, see whether an earlier class takes it, " +
		"another router's NAT hides the hosts, or a far address is in hosts and belongs in remote."}
}

// notes returns advice about the settings c that is no problem as such, given the inside hosts that have been seen.
func notes(c *config.Config, hosts inside.Uses) []string {
	ipv4Hosts := 0
	for address := range hosts {
		if address.Is4() {
			ipv4Hosts++
		}
	}
	if needed, _ := c.NeedsInside(); !needed || ipv4Hosts != 1 {
		return nil
	}
	return []string{"Only one inside IPv4 address has been seen, which is right if only one device is in use. " +
		"If another box does NAT before aqmd, it cannot tell the hosts behind that apart: " +
		"flows are still kept apart, but fairness and classes by host work only for IPv6 addresses."}
}
