package sqm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"aqmd/packet"
	"aqmd/qdisc"
)

var qosifyOptions = strings.Fields(`name disabled bandwidth bandwidth_up bandwidth_down ingress egress mode nat host_isolate autorate_ingress
	options ingress_options egress_options overhead_type overhead overhead_encap overhead_mpu overhead_vlan`)

func isQosifyInterface(s *section) bool {
	hasRate := cmp.Or(s.get("bandwidth"), s.get("bandwidth_up"), s.get("bandwidth_down")) != ""
	return (s.kind == "interface" || s.kind == "device") && hasRate
}

func (in *input) addQosify(sections []*section) error {
	for _, s := range sections {
		if s.kind == "class" || s.kind == "alias" {
			in.qosify.classes = append(in.qosify.classes, s)
		}
		if !isQosifyInterface(s) {
			continue
		}
		s.enabled = !s.isSet("disabled", false)
		q := in.addPlanned(qosify, s, s.get("name"))
		q.logical = s.kind == "interface"
		q.leaveOutOthers(s, qosifyOptions...)
		q.leaveOutUnknown(ofKind(sections, "defaults"), func(name string) bool { return name == "defaults" },
			"aqmd finds calls and light flows by itself")
		for _, d := range packet.Directions {
			var err error
			q.plan.directions[d], err = q.qosifyDirection(d)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (q *queue) qosifyDirection(d packet.Direction) (direction, error) {
	if !q.isSet(sides[d], true) {
		return direction{}, nil
	}
	rate, err := q.qosifyRate(d)
	if err != nil {
		return direction{}, err
	}
	words := q.addOptions("cake", "mode")
	if q.get("mode") == "" {
		words += " diffserv4"
	}
	isolation := " " + [2]string{packet.Upload: "dual-srchost", packet.Download: "dual-dsthost"}[d]
	switch {
	case !q.isSet("host_isolate", true):
		words += " flows"
	case q.isSet("nat", q.logical):
		words += " nat" + isolation
	default:
		words += isolation
	}
	words = q.addOptions(words, "options")
	words = q.addOptions(words, sides[d]+"_options")
	words, extraFraming := splitFraming(words)
	return direction{rate: rate, words: words, framing: strings.TrimSpace(q.qosifyFraming() + " " + extraFraming)}, nil
}

// qosifyRate reads a rate as tc does, to which qosify hands it.
func (q *queue) qosifyRate(d packet.Direction) (string, error) {
	if d == packet.Download && q.isSet("autorate_ingress", false) {
		return "auto", nil
	}
	o := q.options[[2]string{packet.Upload: "bandwidth_up", packet.Download: "bandwidth_down"}[d]]
	if o.value == "" {
		o = q.options["bandwidth"]
	}
	if o.value == "" || o.value == "unlimited" {
		return "unlimited", nil
	}
	spec, err := qdisc.Parse("cake bandwidth " + o.value)
	if err != nil {
		return "", o.fail(withoutChoices(err))
	}
	if spec.Link.Rate == 0 {
		return "", o.fail(fmt.Sprintf("%.60q is not a rate such as 20mbit", o.value))
	}
	return spec.Link.Rate.Word(), nil
}

func (q *queue) qosifyFraming() string {
	framing := ""
	if q.get("overhead_type") == "manual" {
		framing = q.addFraming(framing, "overhead", q.options["overhead"])
		framing = q.addFraming(framing, "", q.options["overhead_encap"])
	} else {
		framing = q.addFraming(framing, "", q.options["overhead_type"])
	}
	framing = q.addFraming(framing, "mpu", q.options["overhead_mpu"])
	return q.addVLANs(framing, q.options["overhead_vlan"])
}

// addQosifyRules gives the rules of qosify's lists to each of its interfaces.
func (in *input) addQosifyRules() error {
	isQosify := func(q *queue) bool { return q.program == qosify }
	if len(in.qosify.lines) > 0 && !slices.ContainsFunc(in.others, isQosify) {
		return fmt.Errorf("%s: these are rules of qosify: give its /etc/config/qosify too, which has the WAN and the rates", in.qosify.lines[0].place)
	}
	for _, q := range in.others {
		if !isQosify(q) {
			continue
		}
		q.plan.rules = in.qosify.rules()
		if len(in.qosify.lines) == 0 {
			q.note(q.place, "qosify keeps its rules in other files: give /etc/qosify/*.conf too, to carry them over")
		}
	}
	return nil
}
