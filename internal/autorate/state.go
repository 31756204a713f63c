package autorate

import "aqmd/units"

// Reason is why an automatic rate changed.
type Reason uint8

// The reasons.
const (
	Start Reason = iota
	Queue
	Drained
	Probe
	Room
	FalseAlarm

	// Reasons is one more than the last.
	Reasons
)

var reasonTexts = [Reasons]struct{ name, explanation string }{
	Start:      {"start", "set at the start"},
	Queue:      {"queue", "cut, since the line queues or drops packets"},
	Drained:    {"drained", "set just below the capacity, after a queue drained"},
	Probe:      {"probe", "raised gently, near the last capacity"},
	Room:       {"room", "raised fast, since the line carries more than before"},
	FalseAlarm: {"false_alarm", "put back, since the delay or the loss was not shown to be the line's"},
}

func (r Reason) String() string { return reasonTexts[r].name }

// Explanation says what happened to the rate.
func (r Reason) Explanation() string { return reasonTexts[r].explanation }

// State is what there is to show of an automatic rate.
type State struct {
	// Min and Max bound the rate.
	Min, Max units.Rate
	// Capacity is the estimate of what the line can carry, or 0 until a queue has shown it.
	Capacity units.Rate
	// Evidence is unset while the path's delay is unknown.
	Evidence bool
	// Policed is set while the rate is held below one from which the provider drops packets without queueing them.
	Policed bool
	// Blind says why bulk traffic is flowing without enough evidence, or is Sighted.
	Blind Blindness
	// Reason is why the rate last changed.
	Reason Reason
	// Changes counts, for each reason, how often the rate began to change for it.
	Changes [Reasons]uint64
}

// Blindness is a reason why an automatic rate cannot see the line's queue.
type Blindness uint8

// The reasons.
const (
	// Sighted is no blindness: there is evidence, or no traffic that needs it.
	Sighted Blindness = iota
	// ProbesOff means that the traffic shows too little, and the settings forbid probes.
	ProbesOff
	// Unanswered means that the servers ignore every kind of probe.
	Unanswered
	// OnlyEchoes means that they answer only pings, which have not been seen to meet the line's queue.
	OnlyEchoes
	// OnlyServers means that the queue which some servers show may be their own, while another that answers nothing would lose packets.
	OnlyServers
	// Proxied means that TCP is answered on this side of the line.
	Proxied
)

// Explanation says what is missing, and the cure.
func (b Blindness) Explanation() string {
	const otherCures = "name reflectors, or set a fixed rate"
	return [...]string{
		Sighted:     "",
		ProbesOff:   "the traffic shows too little of the line's delay, and probes are off: turn them on, " + otherCures,
		Unanswered:  "the traffic shows nothing of the line's delay, and its servers answer no probe: " + otherCures,
		OnlyEchoes:  "the servers answer only pings, which have shown no queue and may skip it: if calls suffer, set a fixed rate",
		OnlyServers: "the delay that it sees may be a server's own, so it holds no other traffic back for that: if calls suffer, " + otherCures,
		Proxied:     "TCP is answered from so near that a proxy in the modem may hide the line's delay: turn that proxy off, or set a fixed rate",
	}[b]
}
