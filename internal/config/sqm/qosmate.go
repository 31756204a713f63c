package sqm

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"aqmd/packet"
)

// qosmatePresets has cake's words for the presets that are not such words themselves.
var qosmatePresets = map[string]string{"": "ethernet", "cake-ethernet": "ethernet", "atm": "overhead 44 atm", "adsl": "overhead 44 atm"}

// qosmateLists is the advanced options that are short for a rule, with the mark that each gives.
var qosmateLists = []struct{ option, protocol, key, mark string }{
	{option: "udpbulkport", protocol: "udp", key: "ports", mark: "CS1"},
	{option: "tcpbulkport", protocol: "tcp", key: "ports", mark: "CS1"},
	{option: "vidconfports", protocol: "udp", key: "ports", mark: "AF42"},
	{option: "realtime4", protocol: "udp", key: "hosts", mark: "CS5"},
	{option: "realtime6", protocol: "udp", key: "hosts", mark: "CS5"},
	{option: "lowpriolan4", protocol: "udp", key: "hosts", mark: "CS1"},
	{option: "lowpriolan6", protocol: "udp", key: "hosts", mark: "CS1"},
}

var qosmateRuleOptions = strings.Fields("name enabled counter trace class proto src_ip dest_ip src_port dest_port")

func isQoSmateSettings(s *section) bool {
	return s.kind == "settings" && (s.get("uprate") != "" || s.get("downrate") != "")
}

// ofKind returns the first section of a kind, or an empty one.
func ofKind(sections []*section, kind string) *section {
	if i := slices.IndexFunc(sections, func(s *section) bool { return s.kind == kind }); i >= 0 {
		return sections[i]
	}
	return &section{}
}

func (in *input) addQoSmate(sections []*section) error {
	settings := sections[slices.IndexFunc(sections, isQoSmateSettings)]
	settings.name = ""
	settings.enabled = ofKind(sections, "global").isSet("enabled", true)
	q := in.addPlanned(qosmate, settings, settings.get("wan"))
	q.leaveOutOthers(settings, "wan", "uprate", "downrate", "root_qdisc", "linktype", "oh")
	if root := settings.options["root_qdisc"]; root.value != "" {
		q.leaveOut(root, "aqmd's default discipline runs instead")
	}
	framing := q.qosmateFraming(sections)
	for _, d := range packet.Directions {
		rate, err := qosmateRate(settings, ofKind(sections, "autorate"), d)
		if err != nil {
			return err
		}
		q.plan.directions[d] = direction{rate: rate, framing: framing}
	}
	return q.addQoSmateRules(sections)
}

func qosmateRate(settings, autorate *section, d packet.Direction) (string, error) {
	fixed, err := settings.rate([2]string{packet.Upload: "uprate", packet.Download: "downrate"}[d], 0)
	if err != nil || fixed == 0 || !autorate.isSet("enabled", false) {
		return rateWord(fixed), err
	}
	lowName, highName := "min_"+autorateDefaults[d].side+"_rate", "max_"+autorateDefaults[d].side+"_rate"
	if autorate.get(lowName) == "" || autorate.get(highName) == "" {
		return "auto", nil
	}
	low, err := autorate.rate(lowName, 0)
	if err != nil {
		return "", err
	}
	high, err := autorate.rate(highName, 0)
	if err != nil {
		return "", err
	}
	return autorate.rateRange(d, low, high, lowName)
}

// qosmateFraming reads the advanced section. Earlier versions have one framing for HFSC, and another for cake.
func (q *queue) qosmateFraming(sections []*section) string {
	advanced := ofKind(sections, "advanced")
	hfsc := slices.IndexFunc(sections, func(s *section) bool { return s.get("linktype") != "" })
	switch {
	case advanced.get("common_link_presets") != "":
	case q.get("root_qdisc") != "cake" && hfsc >= 0:
		own := sections[hfsc].options
		advanced = &section{options: map[string]option{"common_link_presets": own["linktype"], "overhead": own["oh"]}}
	case ofKind(sections, "cake").get("common_link_presets") != "":
		advanced = ofKind(sections, "cake")
	}
	preset := advanced.options["common_link_presets"]
	preset.value = strings.ToLower(preset.value)
	preset.value = cmp.Or(qosmatePresets[preset.value], preset.value)
	framing := q.addFraming("", "", preset)
	framing = q.addFraming(framing, "", advanced.options["link_compensation"])
	framing = q.addFraming(framing, "overhead", advanced.options["overhead"])
	framing = q.addFraming(framing, "mpu", advanced.options["mpu"])
	vlans := advanced.options["ether_vlan_keyword"]
	if strings.HasPrefix(vlans.value, "ether-vlan") {
		return q.addFraming(framing, "", vlans)
	}
	return q.addVLANs(framing, vlans)
}

// addQoSmateRules also notes the sections that it does not read. A cap comes first, since a packet has only one class.
// The rules follow from last to first, since in QoSmate a later one overrides an earlier.
func (q *queue) addQoSmateRules(sections []*section) error {
	var caps, rules []rule
	for _, s := range sections {
		if s != q.section {
			q.notes = append(q.notes, s.notes...)
		}
		switch s.kind {
		case "settings", "global", "ipset":
		case "advanced":
			rules = append(q.qosmateShortRules(s), rules...)
		case "autorate":
			if s.isSet("enabled", false) {
				q.leaveOutOthers(s, "enabled", "min_ul_rate", "max_ul_rate", "min_dl_rate", "max_dl_rate")
			}
		case "rule":
			rules = append(rules, qosmateRule(s, sections))
		case "ratelimit":
			r, err := qosmateCap(s, sections)
			if err != nil {
				return err
			}
			caps = append(caps, r)
		case "hfsc", "cake":
			q.leaveOutSection(s, "apart from any framing, it tunes a discipline that aqmd's default replaces")
		default:
			q.leaveOutSection(s, "aqmd has no such settings")
		}
	}
	slices.Reverse(rules)
	q.plan.rules = slices.Concat(caps, rules)
	return nil
}

// qosmateShortRules also notes the advanced options that are not read.
func (q *queue) qosmateShortRules(advanced *section) (rules []rule) {
	known := strings.Fields("common_link_presets link_compensation overhead mpu ether_vlan_keyword")
	for _, list := range qosmateLists {
		known = append(known, list.option)
		if values := advanced.list(list.option); len(values) > 0 {
			r := rule{place: advanced.options[list.option].place, name: strings.ToUpper(list.option)}
			r.set(list.key, values...)
			r.set("protocols", list.protocol)
			r.setPriority(list.mark)
			rules = append(rules, r)
		}
	}
	q.leaveOutOthers(advanced, known...)
	return rules
}

func newQoSmateRule(s *section) rule {
	r := rule{place: s.place, name: cmp.Or(s.get("name"), s.name, s.kind)}
	if !s.isSet("enabled", true) {
		r.refusal = errors.New("it is disabled")
	}
	return r
}

func qosmateRule(s *section, all []*section) rule {
	r := newQoSmateRule(s)
	// An address is taken for the LAN's if it is private, or if it is a source with no other sign.
	if sources := r.qosmateValues(s, "src_ip", all); slices.ContainsFunc(sources, isPublicIPv4) {
		r.set("remote", sources...)
	} else {
		r.set("hosts", sources...)
	}
	if destinations := r.qosmateValues(s, "dest_ip", all); slices.ContainsFunc(destinations, isPrivate) {
		r.set("hosts", destinations...)
	} else {
		r.set("remote", destinations...)
	}
	r.set("protocols", r.qosmateValues(s, "proto", all)...)
	r.set("ports", r.qosmateValues(s, "src_port", all)...)
	r.set("ports", r.qosmateValues(s, "dest_port", all)...)
	r.setPriority(s.get("class"))
	for _, name := range slices.Sorted(maps.Keys(s.options)) {
		if !slices.Contains(qosmateRuleOptions, name) && s.get(name) != "" {
			r.refusal = fmt.Errorf("a class has nothing like %s", s.options[name].name)
		}
	}
	return r
}

func qosmateCap(s *section, all []*section) (rule, error) {
	r := newQoSmateRule(s)
	r.set("hosts", r.qosmateValues(s, "target", all)...)
	for _, d := range packet.Directions {
		limit, err := s.fixedRate(d.String() + "_limit")
		if err != nil {
			return rule{}, err
		}
		r.set(d.String()+".max_each", limit)
	}
	return r, nil
}

// qosmateValues returns an option's values, with the addresses of a set in place of its name.
func (r *rule) qosmateValues(s *section, name string, all []*section) (values []string) {
	for _, value := range s.list(name) {
		setName, isSet := strings.CutPrefix(value, "@")
		i := slices.IndexFunc(all, func(set *section) bool { return isSet && set.kind == "ipset" && set.get("name") == setName })
		switch {
		case strings.HasPrefix(value, "!"):
			r.refusal = errors.New("a class cannot say what it does not match")
		case isSet && (i < 0 || all[i].get("mode") == "dynamic"):
			r.refusal = fmt.Errorf("the addresses of the set %.60q are not in the file: use domains", setName)
		case isSet:
			values = slices.Concat(values, all[i].list("ip4"), all[i].list("ip6"))
		default:
			values = append(values, value)
		}
	}
	return values
}

// firstAddress returns that of an address, a prefix or a range. It is not valid for other text.
func firstAddress(text string) netip.Addr {
	if end := strings.IndexAny(text, "/-"); end >= 0 {
		text = text[:end]
	}
	address, _ := netip.ParseAddr(text)
	return address
}

func isPrivate(text string) bool { return firstAddress(text).IsPrivate() }

func isPublicIPv4(text string) bool { return firstAddress(text).Is4() && !isPrivate(text) }
