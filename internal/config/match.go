package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/config/domains"
	"aqmd/internal/text/suggest"
	"aqmd/internal/traffic"
	"aqmd/packet"
	"aqmd/qdisc"
)

// The values by which a class picks its packets.

func (c *classDraft) addHost(text string) error {
	if mac, ok := parseMAC(text); ok {
		c.rule.MACs = append(c.rule.MACs, mac)
		return nil
	}
	addresses, err := parseAddresses(text)
	if errors.Is(err, errNoAddresses) && isDeviceName(text) {
		c.rule.Devices = append(c.rule.Devices, text)
		return nil
	}
	if errors.Is(err, errNoAddresses) {
		return fmt.Errorf("%.64q is not an address, a prefix or a MAC, such as 192.168.1.40, 192.168.2.0/24 or 02:00:5e:10:00:01, "+
			"a range such as 192.168.1.100-192.168.1.249, or a device's name such as Emmas-iPad", text)
	}
	if err != nil {
		return err
	}
	if prefix, ok := addresses.Prefix(); ok {
		c.rule.Hosts = append(c.rule.Hosts, prefix)
	} else {
		c.rule.HostRanges = append(c.rule.HostRanges, addresses)
	}
	return nil
}

func (c *classDraft) addRemote(text string) error {
	addresses, err := parseAddresses(text)
	if _, notDomain := domains.Parse(text); err != nil && notDomain == nil && strings.Contains(text, ".") && isDeviceName(text) {
		return fmt.Errorf("%w; a site's name belongs in domains", err)
	}
	c.rule.Remote = append(c.rule.Remote, addresses)
	return err
}

func (c *classDraft) addProtocol(text string) error {
	protocol, err := parseProtocol(text)
	c.rule.Protocols = append(c.rule.Protocols, protocol)
	return err
}

func parseProtocol(text string) (packet.Protocol, error) {
	if number, err := strconv.ParseInt(text, 10, 64); err == nil {
		if number < 0 || number > math.MaxUint8 {
			return 0, fmt.Errorf("%d is not a protocol's number, from 0 to 255", number)
		}
		return packet.Protocol(number), nil
	}
	name := strings.ToLower(text)
	if name == "ipv6-icmp" || name == "icmp6" {
		return packet.ICMPv6, nil
	}
	for protocol, known := range traffic.ProtocolNames {
		if name == known {
			return protocol, nil
		}
	}
	return 0, suggest.Unknown("protocol", text, slices.Sorted(maps.Values(traffic.ProtocolNames)))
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
	c.rule.Ports = append(c.rule.Ports, qdisc.PortRange{First: packet.Port(first), Last: packet.Port(last)})
	return nil
}

// dscpNames is indexed by code point.
var dscpNames = [64]string{
	0: "CS0", 1: "LE", 8: "CS1", 10: "AF11", 12: "AF12", 14: "AF13", 16: "CS2", 18: "AF21", 20: "AF22", 22: "AF23",
	24: "CS3", 26: "AF31", 28: "AF32", 30: "AF33", 32: "CS4", 34: "AF41", 36: "AF42", 38: "AF43", 40: "CS5", 44: "VA",
	45: "NQB", 46: "EF", 48: "CS6", 56: "CS7",
}

func (c *classDraft) addDSCP(text string) error {
	code, err := ParseDSCP(text)
	c.rule.DSCPs = append(c.rule.DSCPs, code)
	return err
}

// ParseDSCP reads a number, or a name such as EF.
func ParseDSCP(text string) (packet.DSCP, error) {
	code, err := strconv.ParseInt(text, 10, 16)
	if strings.HasPrefix(text, "0x") {
		code, err = strconv.ParseInt(text, 0, 16)
	}
	if err != nil {
		code = int64(slices.Index(dscpNames[:], strings.ToUpper(text)))
		if code < 0 || text == "" {
			return 0, suggest.Unknown("DSCP", text, slices.DeleteFunc(slices.Clone(dscpNames[:]), func(n string) bool { return n == "" }))
		}
	}
	if code < 0 || code >= int64(len(dscpNames)) {
		return 0, fmt.Errorf("%s is not a DSCP from 0 to 63", text)
	}
	return packet.DSCP(code), nil
}
