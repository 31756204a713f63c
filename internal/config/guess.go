package config

import (
	"slices"

	"aqmd/packet"
)

// guessed is the origin of a setting that nobody wrote.
const guessed = "the default"

// withGuesses fills in the WAN and the rates, if they are missing. The guesses become
// settings, so that "aqmd set" can later change one rate and leave the other automatic.
func (w Written) withGuesses(defaultRoute string) Written {
	var d draft
	if d.apply(w.settings) != nil {
		return w // Resolve reports it
	}
	var guesses []Setting
	// A box that bridges has its own route through neither port.
	if d.written["wan"] == nil && d.written["lan"] == nil && w.section == nil && defaultRoute != "" {
		guesses = append(guesses, Setting{Key: "wan", Values: []string{defaultRoute}, Origin: guessed})
	}
	if !slices.ContainsFunc(packet.Directions[:], d.namesRate) {
		for _, direction := range packet.Directions {
			guesses = append(guesses, Setting{Key: direction.String() + ".rate", Values: []string{"auto"}, Origin: guessed})
		}
	}
	return w.With(guesses)
}

// namesRate reports whether a direction has a rate or is turned off, by its own key or by its discipline's words.
func (d *draft) namesRate(direction packet.Direction) bool {
	own := &d.directions[direction]
	return own.rate.setting != nil || own.qdisc.or(d.shared.qdisc).value.Link.Rate != 0
}

func (d *draft) guesses() (said []string) {
	isGuess := func(s *Setting) bool { return s != nil && s.Origin == guessed }
	if isGuess(d.written["wan"]) {
		said = append(said, "no WAN interface is set, so it is "+d.general.WAN+", which has the default route")
	}
	if isGuess(d.directions[packet.Upload].rate.setting) && isGuess(d.directions[packet.Download].rate.setting) {
		said = append(said, "no rate is set, so both are auto")
	}
	return said
}
