// Package names finds out which site a connection is with, and matches that against lists of domains.
//
// A client states the name at the start of a connection: in a TLS or QUIC ClientHello, or in
// an HTTP request. That start is called its greeting here. Without one, the DNS answer that gave
// the address may tell. The code is passive, and is handed the packets and the time.
package names

import (
	"net/netip"
	"strings"

	"aqmd/units"
)

// longestName is the limit of the DNS (RFC 1035), without the last dot.
const longestName = 253

// Site is what a connection's far end is called. It does not change once it has been handed out.
type Site struct {
	// Name is in lower case.
	Name string
	// Aliases is the other names that the DNS gave on the way to the address.
	Aliases []string
	// Stated is set if the connection's own greeting gave the name. That outranks the DNS.
	Stated bool
}

// Outranks reports whether s should take the place of what a connection was known as. Either may be nil.
// The DNS only fills a gap, since its later answers for an address may be for other connections.
func (s *Site) Outranks(known *Site) bool { return s != nil && (s.Stated || known == nil) }

func (s *Site) size() units.Bytes {
	size := units.Bytes(len(s.Name))
	for _, alias := range s.Aliases {
		size += units.Bytes(len(alias))
	}
	return size
}

// clean returns a name from the wire as it is matched and shown, or "" if it is not printable or too long.
func clean(name string) string {
	name = strings.TrimSuffix(name, ".")
	if len(name) > longestName || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return ""
	}
	return strings.ToLower(name)
}

func isAddress(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil
}
