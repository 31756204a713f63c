package sqm

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/packet"
	"aqmd/units"
)

// queueOptions is the options that are carried over, or that have nothing to carry.
var queueOptions = strings.Fields(`enabled interface download upload qdisc script linklayer overhead tcmpu linklayer_adaptation_mechanism
	iqdisc_opts eqdisc_opts ingress_cake_opts egress_cake_opts limit ilimit elimit itarget etarget autoflow
	ingress_ecn egress_ecn squash_dscp squash_ingress
	tcmtu tctsize target use_mq qdisc_advanced qdisc_really_really_advanced linklayer_advanced debug_logging verbosity
	autorate min_upload max_upload min_download max_download`)

// defaultRates is what sqm-scripts shapes to if a rate is not set. It is indexed by packet.Direction.
var defaultRates = [2]units.Rate{2302 * units.Kbit, 14698 * units.Kbit}

// sides has sqm-scripts' word for each direction. Some options begin with it, and others with its first letter.
var sides = [2]string{packet.Upload: "egress", packet.Download: "ingress"}

// queue is the shaping of one interface.
type queue struct {
	*section
	wan string
	// logical is set if wan is one of OpenWrt's logical interfaces, and not a device.
	logical bool
	// plan is nil for a queue of sqm-scripts, whose options say it all.
	plan *plan
	// autorate is the instance of cake-autorate that moves its rates, or nil.
	autorate *section
	// bare is set if only that instance is known, and not the queue that it moves.
	bare bool
	// shadowed is set if an earlier queue has the same interface.
	shadowed bool
}

func (q *queue) note(place, text string) {
	if n := (note{place: place, text: text}); !slices.Contains(q.notes, n) {
		q.notes = append(q.notes, n)
	}
}

func (q *queue) leaveOut(o option, why string) {
	q.note(o.place, o.name+fmt.Sprintf(" %.60q is not carried over: ", o.value)+why)
}

// leaveOutUnknown notes each option of s that is not among the known.
func (q *queue) leaveOutUnknown(s *section, isKnown func(string) bool, why string) {
	for _, name := range slices.Sorted(maps.Keys(s.options)) {
		if !isKnown(name) && s.get(name) != "" {
			q.leaveOut(s.options[name], why)
		}
	}
}

// leaveOutOthers notes each option of s but the named ones.
func (q *queue) leaveOutOthers(s *section, known ...string) {
	q.leaveOutUnknown(s, func(name string) bool { return slices.Contains(known, name) }, "aqmd has no such setting")
}

// isOn reads an option that is on unless it is set, and that sqm-scripts compares with 1.
func (q *queue) isOn(name string) bool {
	o := q.options[name]
	if o.value != "" && o.value != "0" && o.value != "1" {
		q.note(o.place, o.name+fmt.Sprintf(" %.60q is taken for 0, as in sqm-scripts", o.value))
	}
	return o.value == "" || o.value == "1"
}

// direction is what one direction of a queue runs. Each is empty if the setting is not needed.
type direction struct{ rate, words, framing string }

// convert adds the queue's settings to sheet.
func (q *queue) convert(sheet *config.Sheet) error {
	if !q.enabled {
		q.note(q.place, "this queue was disabled in "+q.program+"; a UCI file keeps it so, until you set enabled to 1")
	}
	if q.plan != nil {
		return q.convertPlan(sheet)
	}
	q.leaveOutOthers(q.section, queueOptions...)
	if q.get("use_mq") == "1" {
		q.leaveOut(q.options["use_mq"], "aqmd shapes each direction in one queue, on one core")
	}
	var both [2]direction
	for _, d := range packet.Directions {
		var err error
		both[d], err = q.direction(d)
		if err != nil {
			return err
		}
	}
	q.addAutorate(sheet)
	return q.setDirections(sheet, both)
}

// setDirections writes a framing that both directions have only once.
func (q *queue) setDirections(sheet *config.Sheet, both [2]direction) error {
	shaped := slices.DeleteFunc(slices.Clone(both[:]), func(d direction) bool { return d.rate == "" })
	if len(shaped) == 0 {
		return fmt.Errorf("%s: the queue of %q has neither an upload nor a download rate", q.place, q.wan)
	}
	sharesFraming := shaped[0].framing == shaped[len(shaped)-1].framing
	if sharesFraming && shaped[0].framing != "" {
		sheet.Set("overhead", shaped[0].framing)
	}
	for _, d := range packet.Directions {
		if both[d].rate == "" {
			continue
		}
		if sharesFraming {
			both[d].framing = ""
		}
		for _, setting := range [][2]string{{"rate", both[d].rate}, {"qdisc", both[d].words}, {"overhead", both[d].framing}} {
			if setting[1] != "" {
				sheet.Set(d.String()+"."+setting[0], setting[1])
			}
		}
	}
	return nil
}

func (q *queue) direction(d packet.Direction) (direction, error) {
	if q.bare {
		rate, err := q.movingRate(d, 0)
		return direction{rate: rate, framing: q.darkmoonFraming()}, err
	}
	fixed, err := q.rate(d.String(), defaultRates[d])
	if err != nil || fixed == 0 {
		return direction{}, err
	}
	if q.get(d.String()) == "" {
		q.note(q.place, fmt.Sprintf("it sets no %s rate, so this is sqm-scripts' default of %v: is that meant?", d, fixed))
	}
	out := direction{rate: fixed.Word()}
	if q.autorate != nil {
		out.rate, err = q.movingRate(d, fixed)
	} else if q.get("autorate") == "1" {
		out.rate, err = q.ownRange(d, fixed)
	}
	if err != nil {
		return direction{}, err
	}
	s := q.script()
	out.words, err = q.words(s, d, fixed)
	if err != nil {
		return direction{}, err
	}
	return q.withFraming(s, out)
}

// rate reads an option in kbit/s.
func (s *section) rate(name string, fallback units.Rate) (units.Rate, error) {
	kbit, err := s.number(name, int64(fallback/units.Kbit))
	if kbit < 0 {
		err = s.options[name].fail(fmt.Sprintf("the rate %.60q is negative", s.get(name)))
	}
	return units.Rate(kbit) * units.Kbit, err
}
