package sqm

import (
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/config/uci"
	"aqmd/qdisc"
	"aqmd/units"
)

// plan is what a shaper that does not build on sqm-scripts does on one WAN, in aqmd's words.
type plan struct {
	directions [2]direction
	// rules is in aqmd's order, in which the first match wins.
	rules []rule
}

// addPlanned adds a queue with an empty plan.
func (in *input) addPlanned(program string, s *section, wan string) *queue {
	s.program = program
	q := &queue{section: s, wan: wan, plan: &plan{}}
	in.others = append(in.others, q)
	return q
}

func (q *queue) convertPlan(sheet *config.Sheet) error {
	if err := q.setDirections(sheet, q.plan.directions); err != nil {
		return err
	}
	q.addClasses(sheet)
	return nil
}

// isSet reads a switch as OpenWrt's scripts do.
func (s *section) isSet(name string, fallback bool) bool {
	if value, valid := uci.Bool(strings.ToLower(s.get(name))); valid {
		return value
	}
	return fallback
}

// list returns the words of a UCI list, a shell's array or a set with commas.
func (s *section) list(name string) []string {
	return strings.FieldsFunc(s.get(name), func(r rune) bool { return strings.ContainsRune(" \t\n,(){}", r) })
}

// fixedRate reads an option in kbit/s. It returns "" for one that is not set, or is 0.
func (s *section) fixedRate(name string) (string, error) {
	rate, err := s.rate(name, 0)
	return rateWord(rate), err
}

func rateWord(rate units.Rate) string {
	if rate == 0 {
		return ""
	}
	return rate.Word()
}

// addFraming adds a word with its value, if the option has one.
func (q *queue) addFraming(framing, keyword string, o option) string {
	if o.value == "" || o.value == "none" {
		return framing
	}
	longer := strings.Join(strings.Fields(framing+" "+keyword+" "+o.value), " ")
	if _, err := qdisc.ParseFraming(longer); err != nil {
		q.leaveOut(o, withoutChoices(err))
		return framing
	}
	return longer
}

// addVLANs adds cake's word for each of the tags that an option counts.
func (q *queue) addVLANs(framing string, o option) string {
	tags := slices.Index([]string{"0", "1", "2", "3"}, o.value)
	if tags < 0 && o.value != "" {
		q.leaveOut(o, "it is not a number of VLAN tags")
	}
	return strings.TrimSpace(framing + strings.Repeat(" ether-vlan", max(tags, 0)))
}

// withoutChoices returns an error's cause, less the long list of valid words that may follow it.
func withoutChoices(err error) string {
	cause, _, _ := strings.Cut(err.Error(), " (valid:")
	return cause
}

// splitFraming takes the framing out of cake's words.
func splitFraming(words string) (rest, framing string) {
	var kept, taken []string
	all := strings.Fields(words)
	for i := 0; i < len(all); i++ {
		word := all[i]
		if (word == "overhead" || word == "mpu") && i+1 < len(all) {
			i++
			word += " " + all[i]
		}
		isValue := strings.IndexAny(word, "-0123456789") == 0
		if _, err := qdisc.ParseFraming(word); err == nil && !isValue {
			taken = append(taken, word)
		} else {
			kept = append(kept, word)
		}
	}
	return strings.Join(kept, " "), strings.Join(taken, " ")
}

// leaveOutSection notes a whole section in one line.
func (q *queue) leaveOutSection(s *section, why string) {
	name := strings.TrimSpace(s.kind + " " + s.name)
	q.note(s.place, fmt.Sprintf("the section %.60q is not carried over: ", name)+why)
}
