package config

import (
	"cmp"
	"fmt"
	"net"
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

// quoteIf returns "" unless the text is wanted.
func quoteIf(wanted bool, text string) string {
	if !wanted {
		return ""
	}
	return Quote(text)
}

// quoteList returns "" for an empty list.
func quoteList(words []string) string {
	if len(words) == 0 {
		return ""
	}
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = Quote(word)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// setting prints nothing for an empty value.
func (p *printer) setting(key, value string) {
	if value != "" {
		p.line(key + " = " + value)
	}
}

// String returns the settings in force, defaults included, as a settings file.
func (c *Config) String() string {
	var p printer
	if c.WAN == "" {
		p.line("# wan is the device of the logical interface " + Quote(c.Logical) + ", which the service looks up")
	}
	for _, row := range generalKeys {
		if value := row.format(c); !row.quiet || value != row.byDefault(defaultContext{}) {
			p.setting(row.name, value)
		}
	}
	for _, direction := range packet.Directions {
		p.direction(direction, &c.Directions[direction])
	}
	for i := range c.Rules {
		p.class(c, i)
	}
	return p.String()
}

func (p *printer) direction(direction packet.Direction, d *Direction) {
	p.line("\n[" + direction.String() + "]")
	if !d.Shaped() {
		p.line(`rate = "off" # left alone`)
		return
	}
	for _, row := range directionKeys {
		if row.appliesTo(direction) {
			p.setting(row.name, row.format(d))
		}
	}
}

func (p *printer) class(c *Config, i int) {
	p.line("\n[[class]]")
	for _, row := range classKeys {
		p.setting(row.name, row.format(&c.Rules[i]))
	}
	for _, direction := range packet.Directions {
		d := &c.Directions[direction]
		if !d.Shaped() {
			continue
		}
		class := classOnLink{Class: d.Qdisc.Classes()[i], link: d.Rate}
		for _, row := range classDirectionKeys {
			p.setting(direction.String()+"."+row.name, row.format(&class))
		}
	}
}

// classOnLink is a class in one direction, which has the given rate.
type classOnLink struct {
	qdisc.Class
	link units.Rate
}

// qdiscWords gives none for a class that inherits tbf from the link, since a class's own may not set a burst.
func (c *classOnLink) qdiscWords() string {
	return quoteIf(c.Qdisc.Link.Burst == 0, c.Qdisc.Describe(c.Line(qdisc.Line{Rate: c.link, MTU: EthernetMTU})))
}

func hostWords(rule *Rule) (words []string) {
	for _, prefix := range rule.Hosts {
		words = append(words, addressWord(netipx.RangeOfPrefix(prefix)))
	}
	words = append(words, addressWords(rule.HostRanges)...)
	for _, mac := range rule.MACs {
		words = append(words, net.HardwareAddr(mac[:]).String())
	}
	return append(words, rule.Devices...)
}

func protocolWords(rule *Rule) (words []string) {
	for _, protocol := range rule.Protocols {
		words = append(words, traffic.ProtocolName(protocol))
	}
	return words
}

func portWords(rule *Rule) (words []string) {
	for _, r := range rule.Ports {
		if r.First == r.Last {
			words = append(words, fmt.Sprint(r.First))
		} else {
			words = append(words, fmt.Sprint(r.First, "-", r.Last))
		}
	}
	return words
}

func dscpWords(rule *Rule) (words []string) {
	for _, code := range rule.DSCPs {
		words = append(words, cmp.Or(dscpNames[code], fmt.Sprint(code)))
	}
	return words
}

func hourWords(rule *Rule) (words []string) {
	for _, span := range rule.Hours {
		words = append(words, span.String())
	}
	return words
}
