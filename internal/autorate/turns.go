package autorate

import (
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// longestTurn lets a search run its course.
const longestTurn = 5 * time.Second

// turns lets one direction at a time raise its rate, while the readings cannot tell them apart. A new queue is then that direction's.
type turns struct {
	holder packet.Direction
	began  units.Time
	// metQueue is set once the holder has met its queue.
	metQueue bool
}

// advance passes the turn on when its holder has drained a queue, needs no more, or has had long enough.
func (t *turns) advance(now units.Time, holder *Controller) {
	if holder.phase.inEpisode() {
		t.metQueue = true
		return
	}
	if t.metQueue || holder.phase == resting || now.Sub(t.began) > longestTurn {
		*t = turns{holder: 1 - t.holder, began: now}
	}
}
