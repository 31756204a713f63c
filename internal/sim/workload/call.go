package workload

import (
	"time"

	"aqmd/internal/sim/callmodel"
	"aqmd/internal/sim/tcpmodel"
	"aqmd/units"
)

// call is a video call with the rate control of callmodel.
type call struct {
	env           Env
	rtt           time.Duration
	rate, highest units.Rate

	// owed is what the current picture has yet to send. Its next packet is due at sendAt.
	owed              units.Bytes
	sendAt, pictureAt units.Time
	next              tcpmodel.Seq

	// The receiver has had some packets since its last report, and expected those up to expected.
	received, reported, expected tcpmodel.Seq
	leastDelay                   time.Duration
	reportAt                     units.Time
	// returning is the reports on their way, oldest first.
	returning []report
}

type report struct {
	arrives   units.Time
	congested bool
}

func newCall(g *Group, start units.Time, env Env) *call {
	rate := g.RateOn(env.LinkRate)
	return &call{
		env: env, rtt: g.RTT, rate: rate, highest: rate,
		sendAt: units.Never, pictureAt: start, reportAt: start.Add(callmodel.ReportEvery),
	}
}

func (c *call) NextAt() units.Time { return min(c.sendAt, c.pictureAt, c.reportAt) }

func (c *call) Run(now units.Time) {
	switch {
	case c.reportAt <= now:
		c.report(now)
	case c.pictureAt <= now:
		c.beginPicture(now)
	case c.owed >= callmodel.MediaSize:
		c.env.Send(Packet{Segment: tcpmodel.Segment{Seq: c.next, SentAt: now}, Size: callmodel.MediaSize})
		c.next++
		c.owed -= callmodel.MediaSize
		c.sendAt = now.Add(callmodel.Gap(c.rate))
	default:
		c.sendAt = units.Never
	}
}

func (c *call) beginPicture(now units.Time) {
	for ; len(c.returning) > 0 && c.returning[0].arrives <= now; c.returning = c.returning[1:] {
		c.rate = callmodel.Adapt(c.rate, c.highest, c.returning[0].congested)
	}
	c.owed += c.rate.BytesIn(callmodel.PictureEvery)
	c.sendAt = now
	c.pictureAt = now.Add(callmodel.PictureEvery)
}

func (c *call) Receive(p Packet, now units.Time) units.Bytes {
	if delay := now.Sub(p.SentAt); c.received == 0 || delay < c.leastDelay {
		c.leastDelay = delay
	}
	c.received++
	c.expected = max(c.expected, p.Seq+1)
	return p.Size - udpHeaders
}

func (c *call) report(now units.Time) {
	c.reportAt = now.Add(callmodel.ReportEvery)
	if c.received == 0 {
		return
	}
	lost := 1 - float64(c.received)/float64(max(c.expected-c.reported, 1))
	c.returning = append(c.returning, report{arrives: now.Add(c.rtt), congested: callmodel.Congested(lost, c.leastDelay)})
	c.received = 0
	c.reported = c.expected
}
