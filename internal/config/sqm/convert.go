package sqm

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"aqmd/internal/config"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// known lists the options that are carried over, or that have nothing to carry.
var known = strings.Fields(`enabled interface download upload qdisc script linklayer overhead tcmpu
	iqdisc_opts eqdisc_opts ilimit elimit itarget etarget ingress_ecn egress_ecn squash_dscp squash_ingress
	tcmtu tctsize linklayer_adaptation_mechanism qdisc_advanced qdisc_really_really_advanced linklayer_advanced
	debug_logging verbosity`)

type converter struct {
	queue
	notes []string
}

func (c *converter) note(text string) {
	if !slices.Contains(c.notes, text) {
		c.notes = append(c.notes, text)
	}
}

func (c *converter) leaveOut(name, why string) {
	c.note(fmt.Sprintf("%s %.60q is not carried over: %s", c.queue[name].origin, c.get(name), why))
}

// Import returns an aqmd settings file for the queue of wan in the file at
// path, or for its first enabled one, and notes on what could not be carried over.
func Import(path, wan string) (settings string, notes []string, err error) {
	queues, err := read(path)
	if err != nil {
		return "", nil, err
	}
	var c converter
	wan, err = c.choose(queues, wan)
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, name := range slices.Sorted(maps.Keys(c.queue)) {
		if !slices.Contains(known, name) {
			c.leaveOut(name, "aqmd has no such setting")
		}
	}
	settings, err = c.convert(wan)
	if err != nil {
		return "", nil, err
	}
	checked, err := config.Parse(path+", converted", settings)
	if err != nil {
		return "", nil, err
	}
	header := "# Converted from sqm-scripts. Stop it before you start aqmd.\n"
	notes = slices.Concat(c.notes, checked.Warnings)
	for _, note := range notes {
		if rest, located := strings.CutPrefix(note, path+":"); located {
			_, note, _ = strings.Cut(rest, " ") // the old file's lines mean nothing in the new one
		}
		header += "# " + strings.Map(keepPrintable, note) + "\n"
	}
	return header + "\n" + settings, notes, nil
}

func keepPrintable(r rune) rune {
	if !strconv.IsPrint(r) {
		return ' '
	}
	return r
}

func (c *converter) choose(queues []queue, wan string) (string, error) {
	if len(queues) == 0 {
		return "", errors.New("found no \"config queue\" section and no assignments")
	}
	chosen := max(slices.IndexFunc(queues, func(q queue) bool { return q.isOn("enabled") }), 0)
	if wan != "" && len(queues) > 1 {
		chosen = slices.IndexFunc(queues, func(q queue) bool { return q.get("interface") == wan })
		if chosen < 0 {
			return "", fmt.Errorf("no queue is for the interface %q", wan)
		}
	}
	c.queue = queues[chosen]
	for i, q := range queues {
		if i != chosen && q.isOn("enabled") {
			c.note(fmt.Sprintf("the queue of %q is not carried over: it needs a daemon of its own, so import again with --wan", q.get("interface")))
		} else if i != chosen {
			c.note(fmt.Sprintf("the queue of %q is not carried over: it is disabled", q.get("interface")))
		}
	}
	if !c.isOn("enabled") {
		c.note("this queue was disabled in sqm-scripts")
	}
	wan = cmp.Or(wan, c.get("interface"))
	if wan == "" {
		return "", errors.New("it names no interface, and is not named IFACE.iface.conf: give --wan")
	}
	return wan, nil
}

func (c *converter) convert(wan string) (string, error) {
	framing, err := c.framing()
	if err != nil {
		return "", err
	}
	var sections string
	framingInWords := false
	for _, d := range packet.Directions {
		rate, err := c.rate(d.String())
		if err != nil {
			return "", err
		}
		if rate == 0 {
			continue
		}
		words := c.words(d)
		own := ""
		if spec, _ := qdisc.Parse(words); spec.Link.Framing != nil && framing != "" {
			// The extra words came after the link layer's, and add to them.
			words = strings.Replace(words, "cake", "cake "+framing, 1)
			framingInWords = true
		} else if framing != "" {
			own = "overhead = " + config.Quote(framing) + "\n"
		}
		sections += fmt.Sprintf("\n[%s]\nrate = %s\nqdisc = %s\n%s", d, config.Quote(rate.Word()), config.Quote(words), own)
	}
	top := "wan = " + config.Quote(wan) + "\n"
	if framing != "" && !framingInWords {
		shared := "overhead = " + config.Quote(framing) + "\n"
		top += shared
		sections = strings.ReplaceAll(sections, shared, "")
	}
	if sections == "" {
		return "", fmt.Errorf("the queue of %q has neither an upload nor a download rate", wan)
	}
	return top + sections, nil
}

func (c *converter) number(name string) (int64, error) {
	n, err := strconv.ParseInt(cmp.Or(c.get(name), "0"), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%s: %.60q is not a whole number", c.queue[name].origin, c.get(name))
	}
	return n, nil
}

func (c *converter) rate(name string) (units.Rate, error) {
	kbit, err := c.number(name)
	if kbit < 0 {
		err = fmt.Errorf("%s: the rate %d is negative", c.queue[name].origin, kbit)
	}
	return units.Rate(kbit) * units.Kbit, err
}

func (c *converter) framing() (string, error) {
	layer := strings.ToLower(c.get("linklayer"))
	if layer == "" || layer == "none" {
		return "", nil
	}
	overhead, err := c.number("overhead")
	if err != nil {
		return "", err
	}
	mpu, err := c.number("tcmpu")
	words := fmt.Sprint("overhead ", overhead)
	if mpu != 0 {
		words += fmt.Sprint(" mpu ", mpu)
	}
	switch layer {
	case "atm", "adsl":
		words += " atm"
	case "ethernet":
	default:
		err = fmt.Errorf("%s: %.60q is not none, ethernet or atm", c.queue["linklayer"].origin, layer)
	}
	return words, err
}

// discipline returns the discipline that the script runs, and whether it has priority tiers.
func (c *converter) discipline() (name string, tiered bool) {
	name = strings.ToLower(cmp.Or(c.get("qdisc"), "fq_codel"))
	if !slices.Contains(qdisc.Names(), name) || name == "tbf" {
		c.leaveOut("qdisc", "aqmd has no such discipline, so fq_codel runs instead")
		name = "fq_codel"
	}
	switch strings.ToLower(c.get("script")) {
	case "piece_of_cake.qos":
		return "cake", false
	case "layer_cake.qos":
		return "cake", true
	case "simple.qos":
		if name != "cake" {
			c.leaveOut("script", "its three tiers become one queue; cake with diffserv3 is the nearest thing")
		}
		return name, true
	case "simplest.qos", "simplest_tbf.qos", "":
	default:
		c.leaveOut("script", "aqmd does not know this script, and runs its discipline alone")
	}
	return name, false
}

func (c *converter) words(d packet.Direction) string {
	side := map[packet.Direction]string{packet.Upload: "egress", packet.Download: "ingress"}[d]
	name, tiered := c.discipline()
	words := name
	incoming := d == packet.Download
	if name == "cake" {
		if tiered && (!incoming || !c.isOn("squash_ingress")) {
			words += " diffserv3"
		} else {
			words += " besteffort"
		}
	}
	add := func(option, more string) {
		if _, err := qdisc.Parse(words + " " + more); err != nil {
			c.leaveOut(option, fmt.Sprintf("%s does not take %q", name, more))
		} else {
			words += " " + more
		}
	}
	if incoming && c.isOn("squash_dscp") && (name == "cake" || c.get("squash_dscp") != "") {
		add("squash_dscp", "wash")
	}
	for _, word := range []string{"limit", "target"} {
		if value := strings.ToLower(c.get(side[:1] + word)); value != "" && value != "auto" && value != "default" {
			add(side[:1]+word, word+" "+value)
		}
	}
	// cake always uses ECN, and has no word for it.
	if ecn := strings.ToLower(c.get(side + "_ecn")); ecn != "" && (name != "cake" || ecn != "ecn") {
		add(side+"_ecn", ecn)
	}
	return c.addOptions(words, side[:1]+"qdisc_opts")
}

// addOptions appends the extra words that the discipline takes, each alone or with its value.
func (c *converter) addOptions(words, option string) string {
	for rest := strings.Fields(c.get(option)); len(rest) > 0; {
		taken := 1
		spec, err := qdisc.Parse(words + " " + rest[0])
		if err != nil && len(rest) > 1 && strings.Contains(err.Error(), "needs a value") {
			taken = 2
			spec, err = qdisc.Parse(words + " " + rest[0] + " " + rest[1])
		}
		more := strings.Join(rest[:taken], " ")
		switch {
		case err != nil:
			cause, _, _ := strings.Cut(err.Error(), " (valid:")
			c.note(fmt.Sprintf("%s: %q is not carried over: %s", c.queue[option].origin, more, cause))
		case spec.Link.Rate != 0:
			c.note(fmt.Sprintf("%s: %q is not carried over: the queue has a rate of its own", c.queue[option].origin, more))
		default:
			words += " " + more
		}
		rest = rest[taken:]
	}
	return words
}
