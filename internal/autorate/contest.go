package autorate

import (
	"math"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// maxContestants bounds memory. A home has fewer bulk flows.
const maxContestants = 128

// Rivalry is how one direction's bulk flows got on over an interval. Flows that
// share a full line win only what others lose, and leave it no pause.
type Rivalry struct {
	// Shift is the share of the traffic that has passed from some flows to others since the interval before.
	Shift float64
	// LongestPause is the longest time without a packet of theirs.
	LongestPause time.Duration
	// OneHost is set if they all had the same remote end.
	OneHost bool
}

// contest counts the sampled bytes of each bulk flow. Its zero value is ready to use.
type contest struct {
	// present is for the open interval, and previous for the one before.
	present, previous map[packet.Key]units.Bytes
	lastPacket        units.Time
	longestPause      time.Duration
	// stepPause is the longest pause that has ended since the controller's last step.
	stepPause time.Duration
}

// add takes a large packet.
func (c *contest) add(now units.Time, flow *packet.Key, size units.Bytes) {
	c.longestPause = max(c.longestPause, now.Sub(c.lastPacket))
	c.stepPause = max(c.stepPause, now.Sub(c.lastPacket))
	c.lastPacket = now
	if c.present == nil {
		c.present = map[packet.Key]units.Bytes{}
	}
	if len(c.present) < maxContestants || c.present[*flow] != 0 {
		c.present[*flow] += size
	}
}

// takePause returns the longest pause that has ended since the last call.
func (c *contest) takePause() time.Duration {
	pause := c.stepPause
	c.stepPause = 0
	return pause
}

// close ends an interval, in which the packets have gone in direction d.
func (c *contest) close(d packet.Direction) Rivalry {
	r := Rivalry{LongestPause: c.longestPause}
	total, totalBefore := sum(c.present), sum(c.previous)
	hosts := map[packet.Addr]bool{}
	for flow, bytes := range c.present {
		hosts[asUpload(d, flow).Dst] = true
		// A flow that has just begun has won nothing from another.
		if before := c.previous[flow]; before != 0 {
			r.Shift += math.Abs(float64(bytes)/total-float64(before)/totalBefore) / 2
		}
	}
	r.OneHost = len(hosts) == 1
	c.previous, c.present = c.present, nil
	c.longestPause = 0
	return r
}

func sum(flows map[packet.Key]units.Bytes) (total float64) {
	for _, bytes := range flows {
		total += float64(bytes)
	}
	return total
}
