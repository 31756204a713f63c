package config

import (
	"fmt"
	"net/netip"
	"path"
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
		if len(c.rule.Ports) > 0 && len(c.rule.Protocols) > 0 && !slices.ContainsFunc(c.rule.Protocols, packet.Protocol.HasPorts) {
			warnings = append(warnings, fmt.Sprintf("%s: the class %q matches nothing, since its protocols have no ports", c.header.Origin, c.name.value))
		}
		if c.rule.Hours.SplitsDaysFromTimes() {
			warnings = append(warnings, fmt.Sprintf("%s: the class %q applies all day on the days of one entry of hours, and every day at the times of another; "+
				`for both at once, write one entry, as in "mon-fri 08:00-18:00"`, c.header.Origin, c.name.value))
		}
		warnings = append(warnings, c.doubtNames()...)
	}
	return append(warnings, doubtOrder(d.classes)...)
}

// doubtNames warns of a site among the devices, and of a product among the domains.
func (c *classDraft) doubtNames() (warnings []string) {
	for _, name := range c.rule.Devices {
		if suffix := strings.ToLower(path.Ext(name)); slices.Contains([]string{".com", ".net", ".org", ".tv", ".io"}, suffix) {
			warnings = append(warnings, fmt.Sprintf("%s: %q is taken for the name of a device in the home; a site belongs in domains", c.header.Origin, name))
		}
	}
	for _, domain := range c.rule.domains {
		if strings.HasPrefix(domain, filePrefix) {
			continue
		}
		if slices.Contains([]string{".txt", ".list", ".conf"}, path.Ext(domain)) {
			warnings = append(warnings, fmt.Sprintf("%s: %q is taken for a domain; for a list, write file: and its full path", c.header.Origin, domain))
		}
		if !strings.Contains(domain, ".") {
			warnings = append(warnings, fmt.Sprintf("%s: %q means the names that end in .%s; for one site, write its whole domain, as in example.com",
				c.header.Origin, domain, domain))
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
