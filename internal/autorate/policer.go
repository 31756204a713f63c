package autorate

import (
	"math"
	"time"

	"aqmd/units"
)

// A policer drops what exceeds its rate, and builds no queue. Its flows then trade shares of a sum that
// stands still, whereas under a radio's random loss each moves on its own. A trial just below that sum decides.

const (
	// leastLoss, in at least leastRepeats packets, is worth a trial.
	leastLoss    = 0.005
	leastRepeats = 12
	// The evidence is from fewestWindows to mostWindows.
	fewestWindows = 4
	mostWindows   = 32
	// mostChance is how likely it may be that independent flows keep their sum as still.
	mostChance = 1e-5

	// policedShare of the policer's rate leaves room for the senders' bursts.
	policedShare = 0.94
	// A trial waits for lossSettles, while earlier losses are repeated, and then counts trialWindows.
	lossSettles  = 500 * time.Millisecond
	trialWindows = 5
	// A failed trial is followed by a pause, which doubles from firstTrialPause to longestTrialPause.
	firstTrialPause   = 10 * time.Second
	longestTrialPause = 5 * time.Minute

	// A known policer is met again with knownRepeats in one window. Beyond samePolicer times its rate, that is measured anew.
	knownRepeats = 4
	samePolicer  = 1.15
	// Up to policerBurst times its rate, the traffic may only be spending its burst.
	policerBurst = 1.5

	// policedLasts is how soon the rate is tried against the policer again, which costs a moment of loss.
	policedLasts = 15 * time.Second
	// It is policedAtLeast once another host appears, whose path may have no policer.
	policedAtLeast = 2 * time.Second
)

// policer is what is known of one.
type policer struct {
	// rate is 0 unless a trial has found one, and nothing has disproved it since.
	rate units.Rate
	// lossBelow is the share that was lost below that rate.
	lossBelow float64
	// metAt is when it was last met.
	metAt units.Time
	// windows is the latest ones under the same conditions, oldest first.
	windows []LossWindow
	// trial is the running or latest one.
	trial lossTrial
	// pause is the wait after the last failed trial, which ends at nextTrial.
	pause     time.Duration
	nextTrial units.Time
}

type lossTrial struct {
	began units.Time
	// rate and capacity are the controller's from before it.
	rate, capacity units.Rate
	before, during Loss
}

// heedLoss starts a trial if the losses look like a policer's, or adds them to the running one.
func (c *Controller) heedLoss(o Observation) {
	p := &c.policer
	if c.phase == policed && o.Newcomer {
		c.deadline = min(c.deadline, max(o.Now, p.metAt.Add(policedAtLeast)))
	}
	w := o.Loss
	switch {
	case c.phase.inEpisode() || !o.Bulk:
		p.windows = p.windows[:0]
	case w == nil:
	case c.phase == testingLoss:
		if w.Began >= p.trial.began.Add(lossSettles) {
			p.trial.during.add(w.Loss)
		}
	case c.meetsPolicerAgain(w):
		if c.rate > p.rate.Scale(samePolicer) {
			// Repeats come after the losses, so while those grow an upload seems to deliver more than it does.
			p.rate = w.Delivered.Scale(1 - w.share()/2)
		}
		c.holdBelowPolicer(o.Now)
	default:
		p.windows = append(p.windows[max(len(p.windows)+1-mostWindows, 0):], *w)
		if evidence := c.signsOfPolicer(); evidence != nil && o.Now >= p.nextTrial {
			c.beginLossTrial(o.Now, evidence)
		}
	}
}

// meetsPolicerAgain reports whether a loss has begun above a known policer's rate.
func (c *Controller) meetsPolicerAgain(w *LossWindow) bool {
	p := &c.policer
	if p.rate == 0 || c.rate <= p.rate || !p.isLossier(w.Loss) {
		return false
	}
	// To measure it takes a second window, since in the first its burst was still being spent.
	return c.rate <= p.rate.Scale(samePolicer) || len(p.windows) > 0 && p.isLossier(p.windows[len(p.windows)-1].Loss)
}

// isLossier reports whether a loss is plainly more than there was below the policer's rate.
func (p *policer) isLossier(l Loss) bool {
	return len(l.hosts) > 1 && l.Repeats >= knownRepeats && l.share() > 2*p.lossBelow+leastLoss
}

// signsOfPolicer returns the latest windows that suggest one, or nil.
func (c *Controller) signsOfPolicer() []LossWindow {
	windows := c.policer.windows
	for count := fewestWindows; count <= len(windows); count++ {
		latest := windows[len(windows)-count:]
		// At its own rate the shaper is what holds the sum still.
		unshaped := meanDelivered(latest) < c.rate.Scale(cruise)
		tradeShares := unshaped && mostFlowsLose(latest) && chanceOf(latest) < mostChance
		// A loss that goes on below a policer shows that its rate was put too high.
		loss := lossOf(latest)
		goesOn := c.phase == policed && latest[0].Began > c.policer.metAt.Add(lossSettles) && c.policer.isLossier(loss)
		if loss.isWide() && (tradeShares || goesOn) {
			return latest
		}
	}
	return nil
}

// isWide reports whether several paths have lost more than a few packets.
func (l Loss) isWide() bool {
	return len(l.hosts) > 1 && l.Repeats >= leastRepeats && l.share() >= leastLoss
}

// mostFlowsLose reports whether flows with losses have most of the traffic. A policer of the whole line spares none.
func mostFlowsLose(windows []LossWindow) bool {
	var lossy, all units.Rate
	for _, w := range windows {
		lossy += w.Lossy
		all += w.Delivered
	}
	return lossy > all*2/3
}

func lossOf(windows []LossWindow) (sum Loss) {
	for _, w := range windows {
		sum.add(w.Loss)
	}
	return sum
}

func meanDelivered(windows []LossWindow) (mean units.Rate) {
	for _, w := range windows {
		mean += w.Delivered / units.Rate(len(windows))
	}
	return mean
}

// chanceOf bounds how likely independent flows are to change their sum so little.
// Their ratio of squares is about chi-squared, and this is Chernoff's bound on its lower tail.
func chanceOf(windows []LossWindow) float64 {
	var total, flows float64
	for _, w := range windows {
		total += w.TotalChange
		flows += w.FlowChange
	}
	if total >= flows {
		return 1
	}
	ratio := total / flows
	return math.Pow(ratio*math.Exp(1-ratio), float64(len(windows))/2)
}

func (c *Controller) beginLossTrial(now units.Time, evidence []LossWindow) {
	p := &c.policer
	p.trial = lossTrial{began: now, rate: c.rate, capacity: c.capacity, before: lossOf(evidence)}
	c.learn(meanDelivered(evidence))
	c.set(min(c.rate, c.capacity.Scale(policedShare)), Queue)
	// One window more, since the one that is open when the loss has settled does not count.
	c.enter(testingLoss, now.Add(lossSettles+(trialWindows+1)*evidence[0].Span))
	p.windows = p.windows[:0]
}

// judgeLoss ends a trial. A policer's loss has all but ended, and other loss goes on.
func (c *Controller) judgeLoss(now units.Time) {
	p := &c.policer
	if p.trial.during.Sampled < windowPackets*fullPacket || p.trial.during.share() >= p.trial.before.share()/2 {
		c.failLossTrial(now)
		return
	}
	p.rate, p.lossBelow, p.pause = c.capacity, p.trial.during.share(), 0
	c.holdBelowPolicer(now)
}

func (c *Controller) holdBelowPolicer(now units.Time) {
	p := &c.policer
	p.metAt, p.windows = now, p.windows[:0]
	c.learn(p.rate)
	c.set(c.capacity.Scale(policedShare), Queue)
	c.agreed = mostHalvings
	c.enter(policed, now.Add(policedLasts))
}

func (c *Controller) failLossTrial(now units.Time) {
	p := &c.policer
	p.rate = 0
	p.pause = min(max(2*p.pause, firstTrialPause), longestTrialPause)
	p.nextTrial = now.Add(p.pause)
	c.restore(now, p.trial.rate, p.trial.capacity)
}
