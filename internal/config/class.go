package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"aqmd/internal/text/suggest"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// MaxClasses bounds the work for each frame, since classes are searched one by one.
	MaxClasses = 64
	// MaxClassValues bounds each list of a class, and has room for every host of a /24.
	MaxClassValues = 256
	// maxClassName is in characters. A name must fit a table's row and a metric's label.
	maxClassName = 64
)

type classDraft struct {
	header     Setting
	name       given[string]
	match      qdisc.Match
	qdisc      given[qdisc.Spec]
	directions [2]struct {
		min, max given[units.Rate]
		qdisc    given[qdisc.Spec]
	}
}

func (c *classDraft) keys() []key {
	keys := []key{
		scalar("class.name", &c.name, parseClassName),
		list("class.hosts", c.addHost),
		list("class.ports", c.addPorts),
		list("class.dscp", c.addDSCP),
		scalar("class.qdisc", &c.qdisc, qdisc.Parse),
	}
	for _, direction := range packet.Directions {
		own := &c.directions[direction]
		prefix := "class." + direction.String()
		keys = append(keys,
			scalar(prefix+".max", &own.max, parseClassRate),
			scalar(prefix+".min", &own.min, parseClassRate),
			scalar(prefix+".qdisc", &own.qdisc, qdisc.Parse),
		)
	}
	return keys
}

func list(name string, add func(string) error) key {
	return key{name: name, apply: func(s Setting) error {
		if len(s.Values) == 0 || len(s.Values) > MaxClassValues {
			return fmt.Errorf("has %d values, and takes 1 to %d", len(s.Values), MaxClassValues)
		}
		for _, text := range s.Values {
			if err := add(strings.TrimSpace(text)); err != nil {
				return err
			}
		}
		return nil
	}}
}

func parseClassName(name string) (string, error) {
	switch {
	case name == "" || utf8.RuneCountInString(name) > maxClassName || strings.ContainsFunc(name, unicode.IsControl):
		return "", fmt.Errorf("a name has 1 to %d characters, none of them a control character", maxClassName)
	case name == qdisc.DefaultClass:
		return "", fmt.Errorf("%q names the traffic that matches no class: choose another name", name)
	}
	return name, nil
}

func parseClassRate(text string) (units.Rate, error) {
	r, err := parseRate(text)
	if r == units.Unlimited {
		r = 0
	}
	return r, err
}

func (c *classDraft) addHost(text string) error {
	if mac, ok := parseMAC(text); ok {
		c.match.MACs = append(c.match.MACs, mac)
		return nil
	}
	prefix, err := netip.ParsePrefix(text)
	if address, addressErr := netip.ParseAddr(text); addressErr == nil {
		address = address.Unmap().WithZone("")
		prefix = netip.PrefixFrom(address, address.BitLen())
		err = nil
	}
	if err != nil {
		return fmt.Errorf("%.64q is not an address, a prefix or a MAC, such as 192.168.1.40, 192.168.2.0/24 or 02:00:5e:10:00:01", text)
	}
	c.match.Hosts = append(c.match.Hosts, prefix.Masked())
	return nil
}

func parseMAC(text string) (mac packet.MAC, ok bool) {
	parsed, err := net.ParseMAC(text)
	if err != nil {
		parsed, err = hex.DecodeString(text) // as printed on a device's label
	}
	if err != nil || len(parsed) != len(mac) {
		return mac, false
	}
	return packet.MAC(parsed), packet.MAC(parsed) != mac
}

func (c *classDraft) addPorts(text string) error {
	firstText, lastText, isRange := strings.Cut(strings.NewReplacer("..", "-", ":", "-", "–", "-", " ", "").Replace(text), "-")
	if !isRange {
		lastText = firstText
	}
	first, firstErr := strconv.ParseUint(firstText, 10, 16)
	last, lastErr := strconv.ParseUint(lastText, 10, 16)
	if errors.Join(firstErr, lastErr) != nil || first == 0 || first > last {
		return fmt.Errorf("%.64q is not a port from 1 to 65535, or a range such as \"3478-3481\"", text)
	}
	c.match.Ports = append(c.match.Ports, qdisc.PortRange{First: packet.Port(first), Last: packet.Port(last)})
	return nil
}

// dscpNames is indexed by code point.
var dscpNames = [64]string{
	0: "CS0", 1: "LE", 8: "CS1", 10: "AF11", 12: "AF12", 14: "AF13", 16: "CS2", 18: "AF21", 20: "AF22", 22: "AF23",
	24: "CS3", 26: "AF31", 28: "AF32", 30: "AF33", 32: "CS4", 34: "AF41", 36: "AF42", 38: "AF43", 40: "CS5", 44: "VA",
	45: "NQB", 46: "EF", 48: "CS6", 56: "CS7",
}

func (c *classDraft) addDSCP(text string) error {
	code, err := strconv.ParseInt(text, 10, 16)
	if strings.HasPrefix(text, "0x") {
		code, err = strconv.ParseInt(text, 0, 16)
	}
	if err != nil {
		code = int64(slices.Index(dscpNames[:], strings.ToUpper(text)))
		if code < 0 || text == "" {
			return suggest.Unknown("DSCP", text, slices.DeleteFunc(slices.Clone(dscpNames[:]), func(n string) bool { return n == "" }))
		}
	}
	if code < 0 || code >= int64(len(dscpNames)) {
		return fmt.Errorf("%s is not a DSCP from 0 to 63", text)
	}
	c.match.DSCPs = append(c.match.DSCPs, packet.DSCP(code))
	return nil
}

func checkClasses(classes []classDraft) error {
	for i := range classes {
		c := &classes[i]
		switch m := &c.match; {
		case c.name.setting == nil:
			return c.header.fail(errors.New(`the class needs a name, as in name = "tablet"`))
		case slices.ContainsFunc(classes[:i], func(other classDraft) bool { return other.name.value == c.name.value }):
			return c.name.setting.fail(fmt.Errorf("an earlier class is named %q too", c.name.value))
		case len(m.Hosts)+len(m.MACs)+len(m.Ports)+len(m.DSCPs) == 0:
			return c.header.fail(fmt.Errorf("the class %q needs hosts, ports or dscp", c.name.value))
		}
	}
	return nil
}

// resolveClasses returns the classes of one direction, whose own settings are in out.
func (c *Config) resolveClasses(direction packet.Direction, drafts []classDraft, out *Direction) ([]qdisc.Class, error) {
	var classes []qdisc.Class
	guaranteed := units.Rate(0)
	for i := range drafts {
		draft := &drafts[i]
		own := &draft.directions[direction]
		if first := own.max.or(own.min).setting; !out.Shaped() && first != nil {
			return nil, first.fail(fmt.Errorf("the %s has no rate, so its classes would do nothing: give it one, or \"unlimited\"", direction))
		}
		spec := own.qdisc.or(draft.qdisc).or(given[qdisc.Spec]{value: out.Qdisc})
		if spec.setting != nil {
			if spec.value.Link != (qdisc.LinkWords{}) {
				return nil, spec.setting.fail(errors.New("a class's words cannot set a rate, a burst or framing: use max, and the link's overhead"))
			}
			c.addWarnings(spec)
		}
		class := qdisc.Class{Name: draft.name.value, Match: draft.match, Min: own.min.value, Max: own.max.value, Qdisc: spec.value}
		if class.Max != 0 && class.Min > class.Max {
			return nil, own.min.setting.fail(fmt.Errorf("min %v is more than max %v", class.Min, class.Max))
		}
		guaranteed += class.Min
		if guaranteed > out.Rate {
			return nil, own.min.setting.fail(fmt.Errorf("the classes' min rates add up to %v, more than the %s's %v", guaranteed, direction, out.Rate))
		}
		classes = append(classes, class)
	}
	return classes, nil
}
