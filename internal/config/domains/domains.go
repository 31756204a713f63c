// Package domains reads the domains of a class, as people type them and as lists of them are published.
package domains

import (
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"unicode"

	"golang.org/x/net/idna"
)

// These are the limits of the DNS (RFC 1035).
const (
	longestName  = 253
	longestLabel = 63
)

// Parse returns a domain as connections state it: in lower case, and in ASCII.
func Parse(text string) (string, error) {
	if domain, ok := parse(text); ok {
		return domain, nil
	}
	if isAddress(text) {
		return "", fmt.Errorf("%.64q is an address, and belongs in remote", text)
	}
	if strings.HasPrefix(text, "/") {
		return "", fmt.Errorf("%.130q is not a domain: for a list in a file, put file: before its path", text)
	}
	if domain, ok := parse(hostOfLink(text)); ok {
		return "", fmt.Errorf("%.130q is more than a domain, and aqmd sees no more: write %s", text, strings.TrimPrefix(domain, "www."))
	}
	return "", fmt.Errorf("%.64q is not a domain, such as example.com", text)
}

func isAddress(text string) bool {
	address, _, _ := strings.Cut(text, "/")
	_, err := netip.ParseAddr(address)
	return err == nil
}

func hostOfLink(text string) string {
	if !strings.Contains(text, "://") {
		text = "//" + text
	}
	link, err := url.Parse(text)
	if err != nil {
		return ""
	}
	return link.Hostname()
}

// parse takes "*.example.com" and ".example.com" for example.com.
func parse(text string) (domain string, ok bool) {
	domain = strings.TrimPrefix(strings.TrimPrefix(text, "*."), ".")
	domain = strings.ToLower(strings.TrimSuffix(domain, "."))
	if len(domain) > longestName {
		return "", false
	}
	if strings.ContainsFunc(domain, func(r rune) bool { return r > unicode.MaxASCII }) {
		var err error
		if domain, err = idna.Lookup.ToASCII(domain); err != nil {
			return "", false
		}
	}
	var label string
	for label = range strings.SplitSeq(domain, ".") {
		if label == "" || len(label) > longestLabel || strings.ContainsFunc(label, isForeign) {
			return "", false
		}
	}
	// No top-level domain is a number, so such a text is a mistyped address.
	return domain, strings.ContainsFunc(label, unicode.IsLetter)
}

func isForeign(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-' && r != '_'
}
