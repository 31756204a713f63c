// Package workload is the senders of a simulation: the words that describe them, and their behaviour.
package workload

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"aqmd/internal/sim/tcpmodel"
	"aqmd/internal/text/suggest"
	"aqmd/units"
)

// Kind is a sort of flow: one of these, or a tcpmodel.Algorithm.
type Kind string

// The kinds that are not TCP.
const (
	// UDP keeps its rate whatever is lost.
	UDP Kind = "udp"
	// Light is a small packet every 20 ms, like a game or a voice.
	Light Kind = "light"
	// Call is a video call, which slows down under loss or delay.
	Call Kind = "call"
)

// Kinds lists them all.
func Kinds() (names []string) {
	for _, a := range tcpmodel.Algorithms() {
		names = append(names, string(a))
	}
	return append(names, string(UDP), string(Light), string(Call))
}

// TCP reports whether k is a congestion control.
func (k Kind) TCP() bool { return slices.Contains(tcpmodel.Algorithms(), tcpmodel.Algorithm(k)) }

// The limits, which refuse a mistaken unit.
const (
	// MaxFlows stays below trace.MaxFlow, the last flow that has an address.
	MaxFlows = 10_000
	MaxRTT   = 10 * time.Second
	MaxTime  = 24 * time.Hour
	// smallestPacket has room for the headers and for the simulator's note to the receiver.
	smallestPacket units.Bytes = 64
	LargestPacket  units.Bytes = 1500
)

// Group is flows that are alike.
type Group struct {
	// Label names it in tables and charts.
	Label string
	Kind  Kind
	Count int
	// RTT is the round trip with an empty queue.
	RTT time.Duration
	// The flows begin at Start, each Stagger after the one before, and end at Stop unless that is 0.
	Start, Stagger, Stop time.Duration
	ECN                  bool

	// These are for TCP. With a Transfer, each flow sends so much over a new connection, waits for Pause, and repeats.
	InitialWindow int
	Transfer      units.Bytes
	Pause         time.Duration

	// These are for the other kinds. Share, if set, gives the rate as a part of the link's.
	Rate  units.Rate
	Share float64
	Size  units.Bytes
	// Every, if set, gathers the packets of so long a time into a burst.
	Every time.Duration
}

// NewGroup returns one flow of a kind, with its defaults.
func NewGroup(kind Kind, rtt time.Duration) Group {
	g := Group{Label: string(kind), Kind: kind, Count: 1, RTT: rtt, InitialWindow: 10, Size: LargestPacket}
	switch kind {
	case Light:
		g.Size = 200
		g.Rate = 80 * units.Kbit
	case Call:
		g.Rate = 2500 * units.Kbit // in HD
	default:
	}
	return g
}

// Bulk reports whether the flows take all that they can get, for as long as they last.
func (g *Group) Bulk() bool { return g.Kind.TCP() && g.Transfer == 0 }

// StartOf returns when a flow begins, counted from 0.
func (g *Group) StartOf(flow int) time.Duration { return g.Start + time.Duration(flow)*g.Stagger }

// LastStart returns when the last of the flows begins.
func (g *Group) LastStart() time.Duration { return g.StartOf(g.Count - 1) }

// RateOn returns the rate of each flow that is not TCP, on a link of the given rate.
func (g *Group) RateOn(link units.Rate) units.Rate {
	if g.Share > 0 {
		return min(max(link.Scale(g.Share), units.MinRate), units.MaxRate)
	}
	return g.Rate
}

// Parse reads words such as "reno count 4 rtt 80ms". The flows have the given round trip unless the words give one.
func Parse(text string, rtt time.Duration) (Group, error) {
	words := strings.Fields(text)
	if len(words) == 0 {
		return Group{}, errors.New("give a kind of flow (valid: " + strings.Join(Kinds(), ", ") + ")")
	}
	kind := strings.ToLower(words[0])
	if !slices.Contains(Kinds(), kind) {
		return Group{}, suggest.Unknown("kind of flow", words[0], Kinds())
	}
	g := NewGroup(Kind(kind), rtt)
	g.Label = strings.Join(words, " ")
	options := g.options()
	for words = words[1:]; len(words) > 0; words = words[1:] {
		name := strings.ToLower(words[0])
		set, known := options[name]
		switch {
		case name == "rate" && !known:
			return g, errors.New(`TCP takes what it can get: for a fixed rate, use "udp rate 5mbit"`)
		case !known:
			return g, suggest.Unknown("word for "+kind, words[0], slices.Sorted(maps.Keys(options)))
		case name == "ecn":
			g.ECN = true
			continue
		case len(words) == 1:
			return g, fmt.Errorf("%s needs a value", name)
		}
		words = words[1:]
		if err := set(words[0]); err != nil {
			return g, fmt.Errorf("%s: %w", name, err)
		}
	}
	return g, g.check()
}

// options returns how each word that the kind takes sets its value.
func (g *Group) options() map[string]func(string) error {
	options := map[string]func(string) error{
		"count":   setCount(&g.Count, MaxFlows),
		"rtt":     setTime(&g.RTT, 0, MaxRTT),
		"start":   setTime(&g.Start, 0, MaxTime),
		"stagger": setTime(&g.Stagger, 0, MaxTime),
		"stop":    setTime(&g.Stop, time.Millisecond, MaxTime),
		"ecn":     nil,
	}
	if g.Kind.TCP() {
		options["iw"] = setCount(&g.InitialWindow, 1000)
		options["transfer"] = setSize(&g.Transfer, 1, units.GiB)
		options["pause"] = setTime(&g.Pause, 0, MaxTime)
		return options
	}
	options["rate"] = g.setRate
	if g.Kind == Call {
		delete(options, "ecn")
		return options
	}
	options["size"] = setSize(&g.Size, smallestPacket, LargestPacket)
	options["every"] = setTime(&g.Every, time.Microsecond, 10*time.Second)
	return options
}

func (g *Group) check() error {
	switch {
	case g.Kind == UDP && g.Rate == 0 && g.Share == 0:
		return errors.New(`udp needs a rate, as in "udp rate 5mbit" or "udp rate 75%"`)
	case g.Stop != 0 && g.Stop <= g.LastStart():
		return fmt.Errorf("it stops at %v, and its last flow starts at %v", g.Stop, g.LastStart())
	case g.Pause != 0 && g.Transfer == 0:
		return errors.New(`a pause lies between transfers: give their size, as in "transfer 100kb"`)
	}
	return nil
}

func (g *Group) setRate(word string) (err error) {
	const mostPercent = 10_000
	g.Share = 0
	if number, isShare := strings.CutSuffix(word, "%"); isShare {
		percent, err := strconv.ParseFloat(number, 64)
		if err != nil || !(percent > 0 && percent <= mostPercent) {
			return fmt.Errorf("%q is not a share above 0 and up to %d%%", word, mostPercent)
		}
		g.Share = percent / 100
		return nil
	}
	g.Rate, err = units.ParseRate(word)
	if err == nil && !g.Rate.Paced() {
		return errors.New("give a limit, such as 5mbit")
	}
	return err
}

func setCount(target *int, most int) func(string) error {
	return func(word string) (err error) {
		*target, err = strconv.Atoi(word)
		if err != nil || *target < 1 || *target > most {
			return fmt.Errorf("%q is not a number from 1 to %d", word, most)
		}
		return nil
	}
}

func setTime(target *time.Duration, shortest, longest time.Duration) func(string) error {
	return func(word string) (err error) {
		*target, err = ParseTime(word, shortest, longest)
		return err
	}
}

// ParseTime reads a time that must lie within bounds.
func ParseTime(text string, shortest, longest time.Duration) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err == nil && (d < shortest || d > longest) {
		return 0, fmt.Errorf("%v is outside %v to %v", d, shortest, longest)
	}
	return d, err
}

func setSize(target *units.Bytes, least, most units.Bytes) func(string) error {
	return func(word string) (err error) {
		*target, err = units.ParseTCSize(word)
		if err == nil && (*target < least || *target > most) {
			return fmt.Errorf("%d bytes are outside %d to %d", *target, least, most)
		}
		return err
	}
}
