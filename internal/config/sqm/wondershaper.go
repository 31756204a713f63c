package sqm

import (
	"regexp"
	"strings"

	"aqmd/packet"
	"aqmd/qdisc"
)

var wondershaperHeader = regexp.MustCompile(`(?mi)^[ \t]*\[wondershaper\][ \t\r]*$`)

// wondershaperLists is its variables that favour some traffic or hold it back, in the order of its filters.
var wondershaperLists = []struct {
	variable, key string
	priority      qdisc.Priority
}{
	{variable: "hipriodst", key: "remote", priority: qdisc.High},
	{variable: "noprioportdst", key: "ports", priority: qdisc.Low},
	{variable: "noprioportsrc", key: "ports", priority: qdisc.Low},
	{variable: "nopriohostsrc", key: "hosts", priority: qdisc.Low},
	{variable: "nopriohostdst", key: "remote", priority: qdisc.Low},
}

func (s *section) isWondershaper() bool { return s.get("uspeed") != "" || s.get("dspeed") != "" }

func (in *input) addWondershaper(s *section) error {
	q := in.addPlanned(wondershaper, s, s.get("interface"))
	for d, name := range [2]string{packet.Upload: "uspeed", packet.Download: "dspeed"} {
		rate, err := s.fixedRate(name)
		if err != nil {
			return err
		}
		q.plan.directions[d].rate = rate
	}
	known := []string{"interface", "uspeed", "dspeed"}
	for _, list := range wondershaperLists {
		known = append(known, list.variable)
		if values := s.list(list.variable); len(values) > 0 {
			r := rule{place: s.options[list.variable].place, name: strings.ToUpper(list.variable)}
			r.set(list.key, values...)
			r.set("priority", list.priority.String())
			q.plan.rules = append(q.plan.rules, r)
		}
	}
	if len(s.list("commonoptions")) == 0 {
		known = append(known, "commonoptions")
	}
	q.leaveOutOthers(s, known...)
	return nil
}
