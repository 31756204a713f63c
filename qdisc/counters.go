package qdisc

import (
	"fmt"

	"aqmd/units"
)

// Packets is a number of packets.
type Packets int64

// Tally is a number of packets and their total length.
type Tally struct {
	Packets Packets `json:"packets"`
	Bytes   Bytes   `json:"bytes"`
}

func (t *Tally) add(size Bytes) {
	t.Packets++
	t.Bytes += size
}

func (t *Tally) remove(size Bytes) {
	t.Packets--
	t.Bytes -= size
}

// Plus returns the sum of t and other.
func (t Tally) Plus(other Tally) Tally {
	return Tally{Packets: t.Packets + other.Packets, Bytes: t.Bytes + other.Bytes}
}

// Minus returns what t has more than other.
func (t Tally) Minus(other Tally) Tally {
	return Tally{Packets: t.Packets - other.Packets, Bytes: t.Bytes - other.Bytes}
}

// Stage says whether a dropped packet had been stored.
type Stage uint8

// The stages.
const (
	BeforeEnqueue Stage = iota
	AfterDequeue
	stageKinds
)

func (s Stage) String() string { return [...]string{"before_enqueue", "after_dequeue"}[s] }

// Reason says why a packet was dropped.
type Reason uint8

// The reasons.
const (
	accepted Reason = iota
	// Overlimit: the queue was at its limit of packets or bytes.
	Overlimit
	// Overmemory: the queue was at its memory limit.
	Overmemory
	// Early: chosen at random by RED, PIE or DualPI2, to slow the sender.
	Early
	// Forced: RED's average was beyond its upper threshold.
	Forced
	// Sojourn: chosen by CoDel's control law, because packets waited too long.
	Sojourn
	// Flood: chosen by cake's BLUE, from a flow that ignores other signals.
	Flood
	// RedundantACK: a later acknowledgement in the queue says the same and more.
	RedundantACK
	// Overtaken: a later packet has left, since its flow moved to another queue or the loop hung.
	Overtaken
	// NoBuffer: the memory for packets was nearly used up, and its host held much of it.
	NoBuffer
	// WriteFailed: the device refused it, or was gone.
	WriteFailed
	reasonKinds
)

func (r Reason) String() string {
	return [...]string{
		"accepted", "overlimit", "overmemory", "early", "forced", "sojourn", "flood",
		"redundant_ack", "overtaken", "no_buffer", "write_failed",
	}[r]
}

// Histogram counts delays in fixed buckets.
type Histogram = units.Histogram

// Counters only grow, for as long as their Queue lives.
type Counters struct {
	Received, Enqueued, Dequeued, Sent Tally
	// Dropped is indexed by Stage and Reason.
	Dropped [stageKinds][reasonKinds]Tally
	// Marked counts the sent packets on which congestion was signalled with ECN.
	Marked Packets
	// Sojourn is how long the sent packets were stored.
	Sojourn Histogram
}

// DroppedAt returns the drops of one stage.
func (c *Counters) DroppedAt(stage Stage) (total Tally) {
	for _, t := range c.Dropped[stage] {
		total = total.Plus(t)
	}
	return total
}

// AllDropped returns the drops of both stages.
func (c *Counters) AllDropped() Tally {
	return c.DroppedAt(BeforeEnqueue).Plus(c.DroppedAt(AfterDequeue))
}

// Signals returns how often the discipline has told a sender to slow down, by a drop or a mark.
func (c *Counters) Signals() Packets {
	return c.Marked + c.AllDropped().Packets - c.Dropped[AfterDequeue][RedundantACK].Packets
}

// Drop is the drops of one stage and reason.
type Drop struct {
	Stage  Stage
	Reason Reason
	Tally
}

// Drops lists every pair of stage and reason that can occur.
func (c *Counters) Drops() []Drop {
	var drops []Drop
	for stage, reasons := range [stageKinds][]Reason{
		BeforeEnqueue: {Overlimit, Overmemory, Early, Forced, NoBuffer},
		AfterDequeue:  {Overlimit, Overmemory, Early, Sojourn, Flood, RedundantACK, Overtaken, WriteFailed},
	} {
		for _, reason := range reasons {
			drops = append(drops, Drop{Stage: Stage(stage), Reason: reason, Tally: c.Dropped[stage][reason]})
		}
	}
	return drops
}

// DropsByReason returns the dropped packets of both stages under the names of the reasons that occurred.
func (c *Counters) DropsByReason() map[string]Packets {
	drops := map[string]Packets{}
	for _, d := range c.Drops() {
		if d.Packets > 0 {
			drops[d.Reason.String()] += d.Packets
		}
	}
	return drops
}

// Stats is a queue at one instant.
type Stats struct {
	Counters
	// Name is the name of the discipline that runs, such as "cake".
	Name string
	// Queued is what the discipline itself says that it holds.
	Queued Tally
	// State is the controller's variables.
	State []Reading
	// Events is the discipline's own counters, as "tc -s" has them.
	Events []EventCount
	// Tins is cake's priority classes. Where calls go first, they come last, as CallsTin.
	Tins []Tin
	// Classes has an entry for each class, if there are any. State, Events and Tins are
	// then found in those entries, and Counters holds the totals of all classes.
	Classes []ClassStats
}

// Check verifies the identities that tie the counters together, in packets and in bytes.
func (s *Stats) Check() error {
	before, after := s.DroppedAt(BeforeEnqueue), s.DroppedAt(AfterDequeue)
	var listed Tally
	for _, d := range s.Drops() {
		listed = listed.Plus(d.Tally)
	}
	for _, identity := range []struct {
		name        string
		left, right Tally
	}{
		{"dropped = dropped before enqueue + dropped after dequeue", listed, before.Plus(after)},
		{"received = dropped before enqueue + enqueued", s.Received, before.Plus(s.Enqueued)},
		{"enqueued = dequeued + queued", s.Enqueued, s.Dequeued.Plus(s.Queued)},
		{"dequeued = sent + dropped after dequeue", s.Dequeued, s.Sent.Plus(after)},
	} {
		if identity.left != identity.right {
			return fmt.Errorf("%s does not hold: %+v against %+v", identity.name, identity.left, identity.right)
		}
	}
	for i := range s.Classes {
		if err := s.Classes[i].Check(); err != nil {
			return fmt.Errorf("class %s: %w", s.Classes[i].Class, err)
		}
	}
	return nil
}

// Bulk reports whether the packets are large enough to be what fills a queue, and not just acknowledgements that suffer from it.
func (t Tally) Bulk() bool {
	// leastMean is above any acknowledgement or voice packet, and below an even mix of those with full-size ones.
	const leastMean = 300
	return t.Packets > 0 && t.Bytes >= leastMean*Bytes(t.Packets)
}
