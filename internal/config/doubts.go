package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"aqmd/packet"
)

// doubts returns a warning about each setting that is valid, but cannot be what was meant.
func (d *draft) doubts() (warnings []string) {
	if shared := d.shared.qdisc.setting; shared != nil && d.directions[packet.Upload].qdisc.setting != nil && d.directions[packet.Download].qdisc.setting != nil {
		warnings = append(warnings, shared.Origin+": it has no effect, since the upload and the download each have a qdisc of their own")
	}
	for _, exempt := range d.general.Exempt {
		if prefix, ok := exempt.Prefix(); ok && prefix.Bits() == 0 {
			warnings = append(warnings, fmt.Sprintf("%s: %v is every address of its kind, so none of that traffic is shaped", d.written["exempt"].Origin, prefix))
		}
	}
	for i := range d.classes {
		c := &d.classes[i]
		if len(c.match.Ports) > 0 && len(c.match.Protocols) > 0 && !slices.ContainsFunc(c.match.Protocols, packet.Protocol.HasPorts) {
			warnings = append(warnings, fmt.Sprintf("%s: the class %q matches nothing, since its protocols have no ports", c.header.Origin, c.name.value))
		}
	}
	return warnings
}

// doubtPrefixes warns of each prefix that is written with one host's address, as "ip address" prints it.
func doubtPrefixes(settings []Setting) (warnings []string) {
	addressKeys := []string{"class.hosts", "class.remote", "exempt"}
	for _, s := range settings {
		if !slices.Contains(addressKeys, s.Key) {
			continue
		}
		for _, text := range s.Values {
			prefix, err := netip.ParsePrefix(strings.TrimSpace(text))
			if err == nil && prefix != prefix.Masked() {
				warnings = append(warnings, fmt.Sprintf("%s: %v means all of %v; for that one address, write %v", s.Origin, prefix, prefix.Masked(), prefix.Addr()))
			}
		}
	}
	return warnings
}
