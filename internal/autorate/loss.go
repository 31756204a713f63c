package autorate

import (
	"maps"
	"slices"
	"time"

	"aqmd/internal/autorate/pathdelay"
	"aqmd/internal/autorate/probe"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// A window lasts shortestWindow, or on a slow line until it has windowPackets, but at most longestWindow.
	shortestWindow = 250 * time.Millisecond
	windowPackets  = 100
	longestWindow  = time.Second
	// ownDropLife is how long a sender may take to repeat a packet.
	ownDropLife = 2 * time.Second
	// lossyFor is longer than the time between two losses of a flow that a policer holds back.
	lossyFor = 3 * time.Second
	// mostRemembered bounds each flow's drops and repeats.
	mostRemembered = 256
)

// Loss is what TCP has repeated, apart from what the shaper itself has dropped.
type Loss struct {
	// Sampled is the data that was seen, and Repeated the part that came in Repeats packets.
	Sampled, Repeated units.Bytes
	Repeats           int
	// hosts has up to two whose packets were repeated.
	hosts []packet.Addr
}

func (l Loss) share() float64 { return float64(l.Repeated) / float64(max(l.Sampled, 1)) }

func (l *Loss) addHost(voter packet.Addr) {
	if len(l.hosts) < 2 && !slices.Contains(l.hosts, voter) {
		l.hosts = append(l.hosts, voter)
	}
}

func (l *Loss) add(other Loss) {
	l.Sampled += other.Sampled
	l.Repeated += other.Repeated
	l.Repeats += other.Repeats
	for _, voter := range other.hosts {
		l.addHost(voter)
	}
}

// LossWindow is a fraction of a second of one direction.
type LossWindow struct {
	Loss
	Began units.Time
	Span  time.Duration
	// Delivered is the rate at which the line has delivered all traffic.
	Delivered units.Rate
	// Lossy is the rate of those TCP flows that have lost a packet lately.
	Lossy units.Rate
	// TotalChange is the square of Delivered's change since the window before, and FlowChange
	// the sum of those squares for the TCP flows. Both are of rates in Mbit/s.
	TotalChange, FlowChange float64
}

// ownDrop is data that the shaper has dropped.
type ownDrop struct {
	sequenceRange
	at units.Time
}

// tcpFlow is the sending half of a connection.
type tcpFlow struct {
	// frontier is the first byte not yet seen, and began what it was when the window opened.
	frontier, began packet.Serial
	// seen is when its latest packet passed, and lost when a window last had a repeat of it.
	seen, lost units.Time
	// rate is its progress in the window before.
	rate units.Rate
	// repeats is the open window's. They are judged at its end, when the shaper has told of its drops.
	repeats  []sequenceRange
	ownDrops []ownDrop
}

// lossMeter finds the packets that one direction loses beyond the shaper, by TCP's repeats. Its zero value is ready to use.
type lossMeter struct {
	flows map[packet.Key]*tcpFlow // by the key of their uploads
	// opened is the line's count when the window began.
	opened    mark
	sampled   units.Bytes
	delivered units.Rate
}

func (m *lossMeter) add(now units.Time, key packet.Key, data sequenceRange) {
	size := units.Bytes(data.end - data.start)
	if size < probe.LargePacket {
		return
	}
	if m.flows == nil {
		m.flows = map[packet.Key]*tcpFlow{}
	}
	f := m.flows[key]
	if f == nil && len(m.flows) == maxContestants {
		return
	}
	if f == nil {
		f = &tcpFlow{frontier: data.start, began: data.start}
		m.flows[key] = f
	}
	f.seen = now
	m.sampled += size
	switch {
	case !f.frontier.After(data.start):
		f.frontier = data.end
	case len(f.repeats) < mostRemembered:
		f.repeats = append(f.repeats, data)
	}
}

func (m *lossMeter) drop(now units.Time, key packet.Key, data sequenceRange) {
	if f := m.flows[key]; f != nil {
		f.ownDrops = append(f.ownDrops[max(len(f.ownDrops)+1-mostRemembered, 0):], ownDrop{data, now})
	}
}

// close returns the open window if that is complete, or else nil. A queue that overflows
// is no policer, so the repeats of hosts for which hasQueue is true do not count.
func (m *lossMeter) close(d packet.Direction, line mark, hasQueue func(packet.Addr) bool) *LossWindow {
	span, passed := line.time.Sub(m.opened.time), line.Minus(m.opened.Tally)
	if span < shortestWindow || span < longestWindow && passed.Bytes < windowPackets*fullPacket {
		return nil
	}
	w := &LossWindow{Loss: Loss{Sampled: m.sampled}, Began: m.opened.time, Span: span}
	for key, f := range m.flows {
		if hasQueue(key.Dst) {
			f.repeats = f.repeats[:0]
		}
		f.close(w, key.Dst, line.time)
	}
	maps.DeleteFunc(m.flows, func(_ packet.Key, f *tcpFlow) bool { return line.time.Sub(f.seen) > ownDropLife })

	w.Delivered = units.RateOf(passed.Bytes, span)
	if d == packet.Upload {
		w.Delivered = w.Delivered.Scale(1 - w.share()) // uploads are counted before they are lost
	}
	w.TotalChange = square((w.Delivered - m.delivered).Mbps())
	m.opened, m.sampled, m.delivered = line, 0, w.Delivered
	return w
}

// close adds the flow's part to a window.
func (f *tcpFlow) close(w *LossWindow, remote packet.Addr, now units.Time) {
	for _, repeat := range f.repeats {
		if !slices.ContainsFunc(f.ownDrops, func(own ownDrop) bool { return own.holds(repeat.start) }) {
			w.Repeated += units.Bytes(repeat.end - repeat.start)
			w.Repeats++
			f.lost = now
			w.addHost(pathdelay.VoterOf(remote))
		}
	}
	f.repeats = f.repeats[:0]
	f.ownDrops = slices.DeleteFunc(f.ownDrops, func(own ownDrop) bool { return now.Sub(own.at) > ownDropLife })

	rate := units.RateOf(units.Bytes(f.frontier-f.began), w.Span)
	w.FlowChange += square((rate - f.rate).Mbps())
	if now.Sub(f.lost) < lossyFor {
		w.Lossy += rate
	}
	f.rate, f.began = rate, f.frontier
}

func square(x float64) float64 { return x * x }
