package config

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"

	"go4.org/netipx"

	"aqmd/internal/traffic"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Quote returns text as a TOML string.
func Quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case r < ' ' || r == 0x7f:
			fmt.Fprintf(&out, `\u%04x`, r)
		default:
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}

type printer struct{ strings.Builder }

func (p *printer) line(text string) { p.WriteString(text + "\n") }

func (p *printer) pair(key, value string) { p.line(key + " = " + Quote(value)) }

// String returns the settings in force, defaults included, as a settings file.
func (c *Config) String() string {
	var p printer
	if c.WAN == "" {
		p.line("# wan is the device of the logical interface " + Quote(c.Logical) + ", which the service looks up")
	} else {
		p.pair("wan", c.WAN)
	}
	if c.LAN != "" {
		p.pair("lan", c.LAN)
	}
	p.pair("listen", cmp.Or(c.Listen, "off"))
	if c.Socket != "" {
		p.pair("socket", c.Socket)
	}
	p.line(fmt.Sprint("offload = ", c.Offload))
	p.line(fmt.Sprint("shortcut = ", c.Directions[packet.Upload].Shortcut))
	p.line(fmt.Sprint("realtime = ", c.Directions[packet.Upload].Realtime))
	p.line(fmt.Sprint("probes = ", c.Probes))
	p.list("reflectors", slices.Clone(c.Reflectors))
	p.list("exempt", c.ExemptWords())
	if c.Leases != "" {
		p.pair("leases", c.Leases)
	}
	for _, direction := range packet.Directions {
		p.line("\n[" + direction.String() + "]")
		p.direction(direction, &c.Directions[direction])
	}
	for i, class := range c.Classes() {
		p.class(&class)
		for _, direction := range packet.Directions {
			if d := &c.Directions[direction]; d.Shaped() {
				p.classLimits(direction, &d.Qdisc.Classes()[i], d.Rate)
			}
		}
	}
	return p.String()
}

func (p *printer) class(c *qdisc.Class) {
	p.line("\n[[class]]")
	p.pair("name", c.Name)
	var hosts, protocols, ports, codes []string
	for _, prefix := range c.Hosts {
		hosts = append(hosts, addressWord(netipx.RangeOfPrefix(prefix)))
	}
	hosts = append(hosts, addressWords(c.HostRanges)...)
	for _, protocol := range c.Protocols {
		protocols = append(protocols, traffic.ProtocolName(protocol))
	}
	for _, mac := range c.MACs {
		hosts = append(hosts, net.HardwareAddr(mac[:]).String())
	}
	for _, r := range c.Ports {
		if r.First == r.Last {
			ports = append(ports, fmt.Sprint(r.First))
		} else {
			ports = append(ports, fmt.Sprint(r.First, "-", r.Last))
		}
	}
	for _, code := range c.DSCPs {
		codes = append(codes, cmp.Or(dscpNames[code], fmt.Sprint(code)))
	}
	p.list("hosts", hosts)
	p.list("remote", addressWords(c.Remote))
	p.list("protocols", protocols)
	p.list("ports", ports)
	p.list("dscp", codes)
	if c.Priority != qdisc.Normal {
		p.pair("priority", c.Priority.String())
	}
}

func (p *printer) list(key string, values []string) {
	for i := range values {
		values[i] = Quote(values[i])
	}
	if len(values) > 0 {
		p.line(key + " = [" + strings.Join(values, ", ") + "]")
	}
}

func (p *printer) classLimits(direction packet.Direction, c *qdisc.Class, link units.Rate) {
	prefix := direction.String() + "."
	for _, l := range limitsOf(c) {
		p.pair(prefix+l.key, l.word())
	}
	// A class that inherits tbf from the link prints no words, since a class's own may not set a burst.
	if c.Qdisc.Link.Burst == 0 {
		p.pair(prefix+"qdisc", c.Qdisc.Describe(c.Line(qdisc.Line{Rate: link, MTU: EthernetMTU})))
	}
}

func (p *printer) direction(direction packet.Direction, d *Direction) {
	if !d.Shaped() {
		p.line(`rate = "off" # left alone`)
		return
	}
	p.pair("rate", d.Word())
	p.pair("qdisc", d.Qdisc.Describe(qdisc.Line{Rate: d.Rate, MTU: EthernetMTU}))
	p.pair("overhead", d.Framing.String())
	if d.Delay != 0 {
		p.pair("delay", units.TimeWord(d.Delay))
	}
	p.line(fmt.Sprint("host_queues = ", d.Qdisc.HostQueues()))
	p.line(fmt.Sprint("multicast_first = ", d.Qdisc.MulticastFirst()))
	if direction == packet.Download {
		p.line(fmt.Sprint("own_marks = ", d.OwnMarks))
	}
	p.line(fmt.Sprint("calls_first = ", d.Qdisc.CallsFirst()))
}
