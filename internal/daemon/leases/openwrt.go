package leases

import (
	"net/netip"
	"strings"

	"aqmd/internal/config/uci"
)

// staticHosts reads the "host" and "domain" sections of OpenWrt's /etc/config/dhcp.
func staticHosts(text string) (hosts []Host, err error) {
	sections, err := uci.Parse(text)
	if err != nil {
		return nil, err
	}
	for _, section := range sections {
		if section.Type == "host" || section.Type == "domain" {
			hosts = append(hosts, sectionHosts(section)...)
		}
	}
	return hosts, nil
}

// sectionHosts returns a host for each MAC, since a laptop's section may have those of its cable and its Wi-Fi.
func sectionHosts(section uci.Section) (hosts []Host) {
	var h Host
	var macs []string
	for _, option := range section.Options {
		for _, value := range option.Values {
			switch option.Name {
			case "name":
				h.Name = value.Text
			case "ip":
				h.Address, _ = netip.ParseAddr(value.Text) // it may be "ignore"
			case "mac":
				macs = append(macs, strings.Fields(value.Text)...)
			case "enable":
				if enabled, valid := uci.Bool(value.Text); valid && !enabled {
					return nil
				}
			}
		}
	}
	if len(macs) == 0 {
		return []Host{h}
	}
	for _, mac := range macs {
		h.MAC = macOf(mac)
		hosts = append(hosts, h)
	}
	return hosts
}
