package quality

import (
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// lossWindow is how many seconds a host's loss is judged by. A voice call that loses 1% loses four packets in it.
	lossWindow = 8
	// A host is lossy from leastLost packets in leastSeconds different seconds. One burst, as at the end of slow start, is not.
	leastLost    = 3
	leastSeconds = 2
	// A host is a witness for the line if it would have lost witnessExpects packets, and has lost a quarter of that at most.
	witnessExpects = 8
	// plainLoss is more than TCP loses at a healthy server's own bottleneck.
	plainLoss = 0.01
)

// hostLoss is one remote host's part of the window.
type hostLoss struct {
	meter.Count
	// seconds counts those with a loss, and recent is set if one of the last two is among them.
	seconds int
	recent  bool
}

func (h hostLoss) isLossy() bool {
	return h.Lost >= leastLost && h.seconds >= leastSeconds && h.Share() >= badLoss
}

// refutes reports whether the host shows that the line does not lose such a share.
func (h hostLoss) refutes(share float64) bool {
	expected := float64(h.Packets) * share
	return expected >= witnessExpects && float64(h.Lost) <= expected/4
}

// lossHistory is the last seconds of one direction, by remote host.
type lossHistory []map[packet.Addr]meter.Count

func (l *lossHistory) add(second map[packet.Addr]meter.Count) {
	*l = append((*l)[max(len(*l)+1-lossWindow, 0):], second)
}

func (l lossHistory) byHost() map[packet.Addr]hostLoss {
	hosts := map[packet.Addr]hostLoss{}
	for i, second := range l {
		for address, count := range second {
			h := hosts[address]
			h.Count = h.Plus(count)
			if count.Lost > 0 {
				h.seconds++
				h.recent = i >= len(l)-2
			}
			hosts[address] = h
		}
	}
	return hosts
}

// lossVerdict says whose loss it is. Its shares are 0 where there is none.
type lossVerdict struct {
	line float64
	// far has the hosts whose loss is their own.
	far      map[packet.Addr]float64
	unplaced float64
}

// judge goes by the line's losing every host's packets alike.
func (l lossHistory) judge() (v lossVerdict) {
	hosts := l.byHost()
	var all hostLoss
	var shares []float64
	for _, h := range hosts {
		all.Count = all.Plus(h.Count)
		all.recent = all.recent || h.recent
		all.seconds += h.seconds
		if h.isLossy() {
			shares = append(shares, h.Share())
		}
	}
	if !all.recent {
		return v
	}
	const lowerMedian = 0.49
	if typical := units.Percentile(shares, lowerMedian); len(shares) >= 2 && 2*witnesses(hosts, typical) < len(shares) {
		return lossVerdict{line: typical}
	}

	v.far = map[packet.Addr]float64{}
	for address, h := range hosts {
		switch {
		case !h.isLossy() || h.Share() < plainLoss:
			continue
		case witnesses(hosts, h.Share()) == 0:
			v.unplaced = max(v.unplaced, h.Share())
		case h.recent:
			v.far[address] = h.Share()
		}
		all.Lost -= h.Lost
	}
	// Many short connections can lose much together, and too little each.
	if all.isLossy() && all.Share() >= plainLoss {
		v.unplaced = max(v.unplaced, all.Share())
	}
	return v
}

func witnesses(hosts map[packet.Addr]hostLoss, share float64) (count int) {
	for _, h := range hosts {
		if h.refutes(share) {
			count++
		}
	}
	return count
}
