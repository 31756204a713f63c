package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"aqmd/packet"
	"aqmd/qdisc"
)

// defaultQdisc shares each direction between the inside hosts. It is indexed by packet.Direction.
var defaultQdisc = [2]string{"cake nat dual-srchost", "cake nat dual-dsthost ingress"}

// Resolve checks the settings, each alone and against each other.
func (w Written) Resolve() (Config, error) {
	var d draft
	if err := d.apply(w.settings); err != nil {
		return Config{}, err
	}
	c := d.general
	c.Logical = w.logical
	if err := d.checkReflectors(); err != nil {
		return Config{}, err
	}
	c.Warnings = slices.Concat(w.warnings, d.doubts(), doubtPrefixes(w.settings))
	c.Guesses = d.guesses()
	if err := c.resolveRules(d.classes); err != nil {
		return Config{}, err
	}
	for _, direction := range packet.Directions {
		if err := c.resolveDirection(direction, &d); err != nil {
			return Config{}, err
		}
	}
	c.doubtQuotas()
	if c.WAN == "" && c.Logical == "" {
		return Config{}, w.missing("no WAN interface is set", "--wan eth0", `wan = "eth0"`, "option interface 'wan', or option device 'eth1'")
	}
	if c.LAN != "" && c.LAN == c.WAN {
		return Config{}, d.written["lan"].fail(fmt.Errorf("%s is the WAN too: a bridge needs two ports", c.LAN))
	}
	if !c.Directions[packet.Upload].Shaped() && !c.Directions[packet.Download].Shaped() {
		return Config{}, w.missing("no rate is set", "--upload 20mbit, --download 100mbit or both",
			`rate = "20mbit" under [upload], [download] or both`, "option upload '20mbit', option download '100mbit' or both")
	}
	return c, nil
}

// ResolveLink checks the upload's settings alone, for a link that no interface carries.
func ResolveLink(settings []Setting) (link Direction, warnings []string, err error) {
	d := draft{plain: true}
	var c Config
	err = d.apply(settings)
	if err == nil {
		err = c.resolveRules(d.classes)
	}
	if err == nil {
		err = c.resolveDirection(packet.Upload, &d)
	}
	return c.Directions[packet.Upload], c.Warnings, err
}

// missing reports a setting that is needed, and how to give it as a flag, in TOML and in UCI.
func (w Written) missing(what, flag, tomlLine, uciLine string) error {
	switch {
	case w.section != nil:
		return w.section.fail(errors.New(what + ": write " + uciLine))
	case w.file == "":
		return errors.New(what + ": give " + flag)
	}
	return errors.New(w.file + ": " + what + ": write " + tomlLine)
}

func (c *Config) resolveDirection(direction packet.Direction, d *draft) error {
	own, err := d.merged(direction)
	if err != nil {
		return err
	}
	out := &c.Directions[direction]
	spec, framing, delay := own.qdisc, own.framing, own.delay
	*out = Direction{Pace: own.rate.value, Qdisc: spec.value, Framing: framing.value, Delay: delay.value}
	c.addWarnings(spec)

	link := spec.value.Link
	if link.Rate != 0 {
		if own.rate.setting != nil && (out.Rate/8 != link.Rate/8 || out.Auto != nil || out.Schedule != nil) {
			return conflict(own.rate.setting, spec.setting, "rate")
		}
		out.Rate = link.Rate
	}
	if link.Framing != nil {
		if framing.setting != nil && framing.value != *link.Framing {
			return conflict(framing.setting, spec.setting, "framing")
		}
		out.Framing = *link.Framing
	}
	if err := own.addHomeRules(direction, out); err != nil {
		return err
	}
	classes, err := c.resolveClasses(direction, d.classes, out)
	if err != nil || !out.Shaped() {
		return err
	}
	out.classless = out.Qdisc
	out.Qdisc = out.Qdisc.WithClasses(classes)
	if need := out.Qdisc.Capacity(qdisc.Line{Rate: out.Rate, MTU: EthernetMTU}); need > MaxQueueMemory {
		err := fmt.Errorf("the queue could grow to %v, beyond the limit of %v: lower its limit", need, MaxQueueMemory)
		if len(classes) > 0 {
			return fmt.Errorf("%s and its classes: %w", direction, err)
		}
		return spec.setting.fail(err)
	}
	// This comes after the limit, which is about what the user's own words can hold.
	if own.callsFirst.value {
		out.Qdisc = out.Qdisc.WithCallsFirst()
	}
	return out.checkDelayMemory(delay.setting)
}

// addHomeRules adds what goes beyond tc's words.
func (d *directionDraft) addHomeRules(direction packet.Direction, out *Direction) error {
	if d.hostQueues.value {
		if name := out.Qdisc.Name(); name != "cake" {
			return d.hostQueues.setting.fail(fmt.Errorf("it needs cake, and the %s's qdisc is %s", direction, name))
		}
		out.Qdisc = out.Qdisc.WithHostQueues()
	}
	if d.multicastFirst.value {
		out.Qdisc = out.Qdisc.WithMulticastFirst()
	}
	out.OwnMarks = direction == packet.Download && d.ownMarks.value
	return nil
}

// checkDelayMemory refuses a delay that would hold too much at the direction's rate, and blames the given setting.
func (d *Direction) checkDelayMemory(delay *Setting) error {
	if held := d.delayed(); held > MaxDelayMemory {
		return delay.fail(fmt.Errorf("%v at %v would hold %v, beyond the limit of %v", d.Delay, d.Rate, held, MaxDelayMemory))
	}
	return nil
}

func (c *Config) addWarnings(spec given[qdisc.Spec]) {
	for _, warning := range spec.value.Warnings {
		located := spec.setting.Origin + ": " + warning
		if !slices.Contains(c.Warnings, located) {
			c.Warnings = append(c.Warnings, located)
		}
	}
}

func conflict(own, words *Setting, what string) error {
	err := fmt.Errorf("%s is %q, but %s is %q, which sets another %s: keep one of them",
		own.Origin, strings.Join(own.Values, " "), words.Origin, strings.Join(words.Values, " "), what)
	return mistake{error: err, place: own.place()}
}
