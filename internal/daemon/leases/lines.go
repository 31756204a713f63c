package leases

import (
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// lineHosts reads the files of dnsmasq and odhcpd, which have a line for each lease.
func lineHosts(text string) (hosts []Host) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0] == "#" {
			hosts = append(hosts, odhcpdHosts(fields)...)
		} else if h, ok := dnsmasqHost(fields); ok {
			hosts = append(hosts, h)
		}
	}
	return hosts
}

// dnsmasqHost takes the fields of a line: when the lease ends, a MAC or a number for IPv6, the address, and the name or "*".
func dnsmasqHost(fields []string) (h Host, ok bool) {
	if len(fields) < 4 {
		return h, false
	}
	end, endErr := strconv.ParseInt(fields[0], 10, 64)
	address, addressErr := netip.ParseAddr(fields[2])
	if endErr != nil || addressErr != nil {
		return h, false
	}
	h.Address = address
	// On a box without a clock dnsmasq writes the lease's length in place of its end, and for an endless lease 0.
	const longestLength = 10 * 365 * 24 * 60 * 60
	if end > longestLength {
		h.ends = time.Unix(end, 0)
	}
	if fields[3] != "*" {
		h.Name = fields[3]
	}
	if address.Is4() {
		h.MAC = macOf(fields[1])
	}
	return h, true
}

// odhcpdHosts takes the fields of a line, which has a host for each of its addresses.
func odhcpdHosts(fields []string) (hosts []Host) {
	// The fields between these are the interface, and the number and length of what was assigned.
	const client, kind, name, validUntil, firstAddress = 2, 3, 4, 5, 8
	if len(fields) <= firstAddress {
		return nil
	}
	end, err := strconv.ParseInt(fields[validUntil], 10, 64)
	if err != nil {
		return nil
	}
	var h Host
	if end >= 0 {
		h.ends = time.Unix(end, 0)
	}
	if fields[name] != "-" {
		// odhcpd marks a name that the DNS would not take, and writes its spaces in hexadecimal.
		h.Name = strings.ReplaceAll(strings.TrimPrefix(fields[name], `broken\x20`), `\x20`, " ")
	}
	if fields[kind] == "ipv4" {
		h.MAC = macOf(fields[client])
	}
	for _, text := range fields[firstAddress:] {
		if prefix, err := netip.ParsePrefix(text); err == nil && prefix.IsSingleIP() {
			h.Address = prefix.Addr()
			hosts = append(hosts, h)
		}
	}
	return hosts
}
