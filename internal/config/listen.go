package config

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// mostListened bounds the addresses of the HTTP server.
const mostListened = 16

// readListen also takes commas, since the flag has one value.
func (c *Config) readListen(s Setting) error {
	c.Listen = nil
	addresses := strings.Split(strings.Join(s.Values, ","), ",")
	if len(addresses) == 1 && isOff(strings.TrimSpace(addresses[0])) {
		return nil
	}
	if len(addresses) > mostListened {
		return fmt.Errorf("the limit is %d addresses", mostListened)
	}
	for _, address := range addresses {
		address = strings.TrimSpace(address)
		_, port, err := net.SplitHostPort(address)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		if err != nil {
			return fmt.Errorf("%q is not an address and port such as %s, or \"off\"", address, DefaultListen)
		}
		if at := slices.IndexFunc(c.Listen, func(other string) bool { return ListenOverlaps(other, address) }); at >= 0 {
			return fmt.Errorf("%s and %s cannot both be opened, since one covers the other: keep one of them", c.Listen[at], address)
		}
		c.Listen = append(c.Listen, address)
	}
	return nil
}

func (c *Config) quoteListen() string {
	switch len(c.Listen) {
	case 0:
		return Quote("off")
	case 1:
		return Quote(c.Listen[0])
	}
	return quoteList(c.Listen)
}

// isEverywhere reports whether a host part stands for all of the machine's addresses.
func isEverywhere(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "" || err == nil && address.IsUnspecified()
}

// ListenOverlaps reports whether two valid addresses claim the same port.
func ListenOverlaps(a, b string) bool {
	hostA, portA, _ := net.SplitHostPort(a)
	hostB, portB, _ := net.SplitHostPort(b)
	return portA == portB && portA != "0" && (hostA == hostB || isEverywhere(hostA) || isEverywhere(hostB))
}

// DoubtListen warns of each address that covers the WAN: those that stand for all, and those among onWAN.
func (c *Config) DoubtListen(onWAN []netip.Addr) (warnings []string) {
	for _, address := range c.Listen {
		host, _, _ := net.SplitHostPort(address) // it has been checked
		if ip, _ := netip.ParseAddr(host); isEverywhere(host) || slices.Contains(onWAN, ip.WithZone("")) {
			warnings = append(warnings, fmt.Sprintf("listen: %s covers the WAN, so only a firewall keeps the page from the internet; "+
				`name the LAN's address, as in ["%s", "192.168.1.1:9877"]`, address, DefaultListen))
		}
	}
	return warnings
}

func (c *Config) addListenName(name string) error {
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	c.ListenNames = append(c.ListenNames, name)
	if name == "" || strings.ContainsAny(name, "/:* ") {
		return fmt.Errorf("%.64q is not a host's name, such as router.example.org", name)
	}
	return nil
}

// ListensBeyondLoopback reports whether another host may be able to reach the page.
func (c *Config) ListensBeyondLoopback() bool {
	return slices.ContainsFunc(c.Listen, func(address string) bool {
		host, _, _ := net.SplitHostPort(address) // it has been checked
		ip, _ := netip.ParseAddr(host)
		return !ip.IsLoopback() && host != "localhost"
	})
}
