package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"go4.org/netipx"
)

var errNoAddresses = errors.New("not an address, a prefix or a range, such as 192.168.100.1, 203.0.113.0/24 or 192.168.1.100-192.168.1.249")

// parseAddresses reads an address, a prefix or a range. An IPv4 range may give only the last number of its end.
func parseAddresses(text string) (netipx.IPRange, error) {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return netipx.RangeOfPrefix(prefix), nil
	}
	if address, err := parseAddress(text); err == nil {
		return netipx.IPRangeFrom(address, address), nil
	}
	firstText, lastText, _ := strings.Cut(strings.NewReplacer("..", "-", "–", "-", "—", "-", " ", "").Replace(text), "-")
	if dot := strings.LastIndexByte(firstText, '.'); !strings.ContainsAny(lastText, ".:") {
		lastText = firstText[:dot+1] + lastText
	}
	first, firstErr := parseAddress(firstText)
	last, lastErr := parseAddress(lastText)
	switch {
	case firstErr != nil || lastErr != nil:
		return netipx.IPRange{}, fmt.Errorf("%.100q is %w", text, errNoAddresses)
	case first.Is4() != last.Is4():
		return netipx.IPRange{}, fmt.Errorf("the range %.100q mixes IPv4 and IPv6", text)
	case last.Less(first):
		return netipx.IPRange{}, fmt.Errorf("the range %.100q runs backwards: write %v-%v", text, last, first)
	}
	return netipx.IPRangeFrom(first, last), nil
}

func parseAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if strings.ContainsAny(address.Zone(), ":%") {
		return address, errNoAddresses // it is a range, whose first address has a zone
	}
	return address.Unmap().WithZone(""), err
}

// addressWord returns the shortest text that parseAddresses reads back.
func addressWord(r netipx.IPRange) string {
	if r.From() == r.To() {
		return r.From().String()
	}
	if prefix, ok := r.Prefix(); ok {
		return prefix.String()
	}
	return r.String()
}

func addressWords(ranges []netipx.IPRange) (words []string) {
	for _, r := range ranges {
		words = append(words, addressWord(r))
	}
	return words
}

func (c *Config) readExempt(s Setting) error {
	if len(s.Values) == 0 {
		return nil
	}
	return each((*Config).addExempt)(c, s)
}

func (c *Config) addExempt(text string) error {
	addresses, err := parseAddresses(text)
	c.Exempt = append(c.Exempt, addresses)
	return err
}

// checkReflectors refuses one that is exempt, since its answers would not be looked at.
func (d *draft) checkReflectors() error {
	for _, host := range d.general.Reflectors {
		address, err := parseAddress(host)
		for _, exempt := range d.general.Exempt {
			if err == nil && exempt.Contains(address) {
				return d.written["exempt"].fail(fmt.Errorf("%s covers the reflector %s, which must lie beyond the line", addressWord(exempt), host))
			}
		}
	}
	return nil
}
