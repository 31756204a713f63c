package status

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/health"
	"aqmd/internal/render/table"
	"aqmd/packet"
	"aqmd/units"
)

// Call is all the call's connections that a device has with one far host, over the report's window.
// Some programs have one each for the sound, the picture and a shared screen.
type Call struct {
	Address netip.Addr `json:"address"`
	Name    string     `json:"name,omitempty"`
	// A direction is absent if it is not shaped, or has carried nothing of the call.
	Upload   *CallDirection `json:"upload,omitempty"`
	Download *CallDirection `json:"download,omitempty"`
	// Silent is set if nothing arrives of the call any more, although the device goes on sending.
	Silent bool `json:"silent"`

	mac    packet.MAC
	remote netip.Addr
}

// CallDirection is how one direction of a call has fared in aqmd's queue.
type CallDirection struct {
	Throughput units.Rate `json:"throughput_bits_per_second"`
	Delay      Seconds    `json:"mean_delay_seconds"`
	Late       int64      `json:"late_packets"`
	Dropped    int64      `json:"dropped_packets"`
	// Squeezed is set if so many were late or dropped that people notice.
	Squeezed bool `json:"squeezed"`
	// Lost is the share that did not reach aqmd, and Jitter how unevenly the rest did. Both are nil for a call without sequence numbers.
	Lost   *float64 `json:"lost_share,omitempty"`
	Jitter *Seconds `json:"jitter_seconds,omitempty"`
}

func newCalls(before, now *snapshot.Snapshot, window time.Duration) []Call {
	type halves struct {
		mac      packet.MAC
		fates    [2]inside.Fate
		hasMedia bool
	}
	found := map[snapshot.CallEnds]halves{}
	for _, way := range packet.Directions {
		for _, c := range now.Calls[way].Since(before.Calls[way]) {
			key := snapshot.CallEnds{Device: c.Inside.Addr, Remote: c.Key.Src}
			call := found[key]
			call.mac = c.Inside.MAC
			call.hasMedia = call.hasMedia || c.HasMedia
			call.fates[way] = call.fates[way].Plus(c.Fate)
			found[key] = call
		}
	}
	calls := []Call{} // never nil, so that the JSON has a list
	for key, call := range found {
		if !call.hasMedia {
			continue
		}
		calls = append(calls, Call{
			Address: key.Device.IP(), mac: call.mac, remote: key.Remote.IP(),
			Silent:   slices.Contains(now.SilentCalls, key),
			Upload:   newCallDirection(call.fates[packet.Upload], now.Receptions[key][packet.Upload], window),
			Download: newCallDirection(call.fates[packet.Download], now.Receptions[key][packet.Download], window),
		})
	}
	slices.SortFunc(calls, func(a, b Call) int { return cmp.Or(a.Address.Compare(b.Address), a.remote.Compare(b.remote)) })
	return calls
}

func newCallDirection(fate inside.Fate, heard snapshot.Reception, window time.Duration) *CallDirection {
	if fate == (inside.Fate{}) {
		return nil
	}
	d := &CallDirection{
		Throughput: units.RateOf(fate.Sent, window),
		Delay:      Seconds(fate.Waited.Seconds() / float64(max(fate.SentPackets, 1))),
		Late:       fate.Late,
		Dropped:    fate.Dropped,
		Squeezed:   fate.Harmed() >= health.NoticeableHarm,
	}
	if heard.Packets > 0 {
		d.Lost, d.Jitter = new(heard.Share()), new(Seconds(heard.Jitter.Seconds()))
	}
	return d
}

func (d *CallDirection) cells() []string {
	cells := []string{d.Throughput.String(), units.Delay(d.Delay.duration()), fmt.Sprint(d.Late), fmt.Sprint(d.Dropped)}
	if d.Lost == nil {
		return append(cells, "-", "-")
	}
	return append(cells, fmt.Sprintf("%.1f%%", 100**d.Lost), units.Delay(d.Jitter.duration()))
}

// directions is indexed by packet.Direction.
func (c *Call) directions() [2]*CallDirection { return [2]*CallDirection{c.Upload, c.Download} }

func (c *Call) squeezed() bool {
	return c.Upload != nil && c.Upload.Squeezed || c.Download != nil && c.Download.Squeezed
}

// CallSummary says how many calls there are and how they fare, and names no device.
func (r *Report) CallSummary() string {
	if len(r.Calls) > 0 && r.has(health.LineDown) {
		return "No call gets through while the line is down."
	}
	const silence = `Nothing arrives of a call, although its device goes on sending: ask "aqmd why".`
	heard := slices.DeleteFunc(slices.Clone(r.Calls), func(c Call) bool { return c.Silent })
	switch anySilent := len(heard) < len(r.Calls); {
	case anySilent && len(heard) == 0:
		return silence
	case anySilent:
		return silence + " Apart from that: " + countCalls(heard)
	case slices.ContainsFunc(heard, func(c Call) bool { return c.Upload.arrivesBadly() || c.Download.arrivesBadly() }):
		return countCalls(heard) + ` Some packets are lost or uneven before they reach aqmd: ask "aqmd why".`
	}
	return countCalls(heard)
}

func countCalls(calls []Call) string {
	squeezed := 0
	for i := range calls {
		if calls[i].squeezed() {
			squeezed++
		}
	}
	switch count := len(calls); {
	case count == 0:
		return "No calls."
	case count == 1 && squeezed == 0:
		return "1 call, which passes aqmd unharmed."
	case count == 1:
		return "1 call, which aqmd squeezes."
	case squeezed == 0:
		return fmt.Sprintf("%d calls, which pass aqmd unharmed.", count)
	default:
		return fmt.Sprintf("%d calls, of which aqmd squeezes %d.", count, squeezed)
	}
}

// callTable has the squeezed calls first, since it may not have room for all.
func (r *Report) callTable() table.Table {
	unharmed := slices.DeleteFunc(slices.Clone(r.Calls), func(c Call) bool { return c.squeezed() })
	squeezed := slices.DeleteFunc(slices.Clone(r.Calls), func(c Call) bool { return !c.squeezed() })
	calls := slices.Concat(squeezed, unharmed)

	t := table.Table{{"Calls", "throughput", "mean delay", "late", "dropped", "lost before aqmd", "jitter"}}
	for _, call := range calls[:min(len(calls), shownHosts)] {
		for way, d := range call.directions() {
			if d != nil {
				name := packet.Direction(way).String() + " " + withName(call.Address, call.Name)
				t.Add(append([]string{name}, d.cells()...)...)
			}
		}
	}
	if more := len(calls) - shownHosts; more > 0 {
		t.Add(fmt.Sprintf("and %d more, with --json", more))
	}
	return unlessEmpty(t)
}
