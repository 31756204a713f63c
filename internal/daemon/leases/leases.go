// Package leases reads the names and addresses of devices from the files of DHCP servers:
// dnsmasq, odhcpd, Kea and ISC dhcpd, and OpenWrt's static hosts.
package leases

import (
	"cmp"
	"encoding/hex"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"aqmd/packet"
)

// maxName is in characters, and is the longest label of a name in the DNS.
const maxName = 63

// Host is a lease or a static host. Any of its fields may be zero.
type Host struct {
	Name    string
	MAC     packet.MAC
	Address netip.Addr
	// ends is zero for one that does not end.
	ends time.Time
}

// Leases is what the files say. The zero Leases knows no host.
type Leases struct {
	hosts     []Host
	byAddress map[netip.Addr]Host
	byMAC     map[packet.MAC]string
	ipv4      map[packet.MAC]netip.Addr
}

// newLeases leaves out the hosts whose leases have ended. Of two that disagree, the later wins.
func newLeases(hosts []Host, now time.Time) Leases {
	l := Leases{byAddress: map[netip.Addr]Host{}, byMAC: map[packet.MAC]string{}, ipv4: map[packet.MAC]netip.Addr{}}
	for _, h := range hosts {
		if !h.ends.IsZero() && h.ends.Before(now) {
			continue
		}
		h.Name = harmless(h.Name)
		l.hosts = append(l.hosts, h)
		if h.MAC != (packet.MAC{}) && h.Name != "" {
			l.byMAC[h.MAC] = h.Name
		}
		if h.MAC != (packet.MAC{}) && h.Address.Is4() {
			l.ipv4[h.MAC] = h.Address
		}
	}
	for i := range l.hosts {
		h := &l.hosts[i]
		h.Name = cmp.Or(h.Name, l.byMAC[h.MAC])
		if h.Address.IsValid() {
			l.byAddress[h.Address] = *h
		}
	}
	return l
}

// Name returns the name of the host with an address, or "". An IPv6 address seldom has a lease, so it may go by its MAC.
func (l Leases) Name(address netip.Addr, mac packet.MAC) string {
	if address.Is4() {
		return l.byAddress[address].Name
	}
	return cmp.Or(l.byAddress[address].Name, l.byMAC[mac])
}

// Holder returns the host that has an address, where several claim it.
func (l Leases) Holder(address netip.Addr) Host { return l.byAddress[address] }

// NameOfMAC returns the name that goes with a MAC, or "".
func (l Leases) NameOfMAC(mac packet.MAC) string { return l.byMAC[mac] }

// IPv4 returns the address that is leased to a MAC, if one is.
func (l Leases) IPv4(mac packet.MAC) (address netip.Addr, leased bool) {
	address, leased = l.ipv4[mac]
	return address, leased
}

// Names returns all that there are, sorted.
func (l Leases) Names() (names []string) {
	for _, h := range l.hosts {
		if h.Name != "" {
			names = append(names, h.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Named returns the hosts with a name, as SameName compares them.
func (l Leases) Named(name string) (hosts []Host) {
	for _, h := range l.hosts {
		if h.Name != "" && SameName(h.Name, name) {
			hosts = append(hosts, h)
		}
	}
	return hosts
}

// SameName reports whether two names mean one device. A phone that its owner knows as "Emma's iPad"
// asks for "Emmas-iPad", and a server may add its domain. So only the letters and digits before any dot count.
func SameName(a, b string) bool { return essence(a) == essence(b) }

func essence(name string) string {
	name, _, _ = strings.Cut(name, ".")
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}

// harmless replaces the characters that could steer a terminal, since a host chooses its own name.
func harmless(name string) string {
	kept := []rune(strings.TrimSuffix(name, "."))
	kept = kept[:min(len(kept), maxName)]
	for i, r := range kept {
		if !unicode.IsPrint(r) {
			kept[i] = unicode.ReplacementChar
		}
	}
	return string(kept)
}

// macOf returns the zero MAC for text that is none.
func macOf(text string) (mac packet.MAC) {
	parsed, err := net.ParseMAC(text)
	if err != nil {
		parsed, err = hex.DecodeString(text)
	}
	if err != nil || len(parsed) != len(mac) {
		return mac
	}
	return packet.MAC(parsed)
}

// latestByAddress keeps the last record of each address, as a server does that reads its journal.
func latestByAddress(journal []Host) (hosts []Host) {
	latest := map[netip.Addr]int{}
	for i, h := range journal {
		latest[h.Address] = i
	}
	for i, h := range journal {
		if latest[h.Address] == i || !h.Address.IsValid() {
			hosts = append(hosts, h)
		}
	}
	return hosts
}

// longAgo is the end of a lease that a journal has taken back.
var longAgo = time.Unix(1, 0)
