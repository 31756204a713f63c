package qdisc

// Gauge names a variable of a discipline's controller.
type Gauge uint8

// The gauges. Sizes are in bytes, times in seconds and probabilities from 0 to 1.
const (
	AverageQueue Gauge = iota
	MinThreshold
	MaxThreshold
	MaxProbability
	DropProbability
	DelayEstimate
	DrainRate
	BurstAllowance
	Count
	LastCount
	Dropping
	NextDrop
	LargestPacket
	LongestQueue
	MemoryUsed
	MemoryPeak
	MemoryLimit
	NewFlows
	OldFlows
	ClassicDelay
	L4SDelay
	Credit
	gaugeKinds
)

var gauges = [gaugeKinds]struct{ name, help string }{
	AverageQueue:    {"average_queue_bytes", "RED's average queue"},
	MinThreshold:    {"min_threshold_bytes", "RED's lower threshold"},
	MaxThreshold:    {"max_threshold_bytes", "RED's upper threshold"},
	MaxProbability:  {"max_probability", "RED's max_p"},
	DropProbability: {"drop_probability", "The controller's drop probability"},
	DelayEstimate:   {"delay_estimate_seconds", "The queueing delay that the controller acts on"},
	DrainRate:       {"drain_rate_bytes_per_second", "PIE's estimate of the departure rate"},
	BurstAllowance:  {"burst_allowance_seconds", "What is left of PIE's burst allowance"},
	Count:           {"signals", "CoDel's count"},
	LastCount:       {"signals_at_entry", "CoDel's count when it last began to drop"},
	Dropping:        {"dropping", "1 while CoDel is in its dropping state"},
	NextDrop:        {"next_drop_seconds", "The time to CoDel's next drop"},
	LargestPacket:   {"largest_packet_bytes", "The largest packet seen"},
	LongestQueue:    {"longest_queue_packets", "The longest queue seen"},
	MemoryUsed:      {"memory_used_bytes", "The memory charged to stored packets"},
	MemoryPeak:      {"memory_peak_bytes", "The most memory charged at once"},
	MemoryLimit:     {"memory_limit_bytes", "The limit on charged memory"},
	NewFlows:        {"new_flows", "Flows on the list that is served first"},
	OldFlows:        {"old_flows", "Flows that have used up a quantum"},
	ClassicDelay:    {"classic_delay_seconds", "The age of the head of DualPI2's classic queue"},
	L4SDelay:        {"l4s_delay_seconds", "The age of the head of DualPI2's L4S queue"},
	Credit:          {"credit_bytes", "DualPI2's scheduling credit, weighted in percent"},
}

// Gauges lists every gauge.
func Gauges() []Gauge {
	all := make([]Gauge, gaugeKinds)
	for i := range all {
		all[i] = Gauge(i)
	}
	return all
}

// String returns a name that ends in the gauge's unit.
func (g Gauge) String() string { return gauges[g].name }

// Help says what the gauge is.
func (g Gauge) Help() string { return gauges[g].help }

// Reading is a gauge's value.
type Reading struct {
	Gauge Gauge
	Value float64
}

func (s *Stats) set(g Gauge, value float64) {
	s.State = append(s.State, Reading{Gauge: g, Value: value})
}

// Reading returns the value of g, if the discipline has that gauge.
func (s *Stats) Reading(g Gauge) (value float64, ok bool) {
	for _, r := range s.State {
		if r.Gauge == g {
			return r.Value, true
		}
	}
	return 0, false
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// Event names something that a discipline counts, other than a drop.
type Event uint8

const (
	ecnMark Event = iota
	ceMark
	stepMark
	overlimits
	newFlow
	hashCollision
	classicPacket
	l4sPacket
	eventKinds
)

func (e Event) String() string {
	return [...]string{
		"ecn_mark", "ce_mark", "step_mark", "overlimits", "new_flow", "hash_collision", "classic_packet", "l4s_packet",
	}[e]
}

// EventCount is how often an event has happened.
type EventCount struct {
	Event Event
	Count uint64
}

// StateByName returns the controller's variables under their gauges' names.
func (s *Stats) StateByName() map[string]float64 {
	state := map[string]float64{}
	for _, r := range s.State {
		state[r.Gauge.String()] = r.Value
	}
	return state
}

// EventsByName returns the discipline's own counters under their names.
func (s *Stats) EventsByName() map[string]uint64 {
	events := map[string]uint64{}
	for _, e := range s.Events {
		events[e.Event.String()] = e.Count
	}
	return events
}
