package main

import (
	"errors"
	"fmt"
)

// mark is a target that one of aqmd's figures must meet.
type mark struct {
	figure, bound string
	// met is handed aqmd's median and the relay's, which is 0 if the relay was not measured.
	met func(own, relay float64) bool
}

// The goodputs leave 1% below what TCP's headers allow, which is 95.6% of the rate.
var marks = []mark{
	{"top speed: Gbit/s", "0.8 of the relay's", func(own, relay float64) bool { return own >= 0.8*relay }},
	{"top speed without TSO and GSO: Gbit/s", "the relay's", func(own, relay float64) bool { return own >= relay }},
	{"small packets: thousands a second", "0.8 of the relay's", func(own, relay float64) bool { return own >= 0.8*relay }},
	{"idle: median ping, µs", "the relay's and 50", func(own, relay float64) bool { return relay == 0 || own <= relay+50 }},
	{"idle: % of a core", "0.5", func(own, _ float64) bool { return own <= 0.5 }},
	{"100 Mbit/s: goodput, Mbit/s", "94.6 to 96.6", func(own, _ float64) bool { return own >= 94.6 && own <= 96.6 }},
	{"1 Gbit/s: goodput, Mbit/s", "946 to 966", func(own, _ float64) bool { return own >= 946 && own <= 966 }},
	{"1 Gbit/s: % of a core", "35", func(own, _ float64) bool { return own <= 35 }},
	{"1 Gbit/s: MB resident", "32", func(own, _ float64) bool { return own <= 32 }},
}

// checkMarks returns an error that names each figure which was measured and misses its mark.
func checkMarks(r results) (missed error) {
	for _, m := range marks {
		own := r.median(m.figure, "aqmd")
		if own != 0 && !m.met(own, r.median(m.figure, "relay")) {
			missed = errors.Join(missed, fmt.Errorf("%s is %.4g, and its mark is %s", m.figure, own, m.bound))
		}
	}
	return missed
}
