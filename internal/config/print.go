package config

import (
	"cmp"
	"fmt"
	"strings"

	"aqmd/internal/units"
	"aqmd/packet"
	"aqmd/qdisc"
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
	p.pair("wan", c.WAN)
	p.pair("listen", cmp.Or(c.Listen, "off"))
	if c.Socket != "" {
		p.pair("socket", c.Socket)
	}
	p.line(fmt.Sprint("offload = ", c.Offload))
	for _, direction := range packet.Directions {
		p.line("\n[" + direction.String() + "]")
		p.direction(&c.Directions[direction])
	}
	return p.String()
}

func (p *printer) direction(d *Direction) {
	if !d.Shaped() {
		p.line(`rate = "off" # left alone`)
		return
	}
	p.pair("rate", d.Rate.Word())
	p.pair("qdisc", d.Qdisc.Describe(qdisc.Line{Rate: d.Rate, MTU: EthernetMTU}))
	p.pair("overhead", d.Framing.String())
	if d.Delay != 0 {
		p.pair("delay", units.TimeWord(d.Delay))
	}
}
