package daemon

import (
	"context"
	"time"

	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	// hungAfter is how long a packet loop may take to answer. A busy one takes a millisecond, a starved one some hundreds.
	hungAfter = 2 * time.Second
	// stopSending is how long queued packets are sent on at the end. It leaves time to clean up within a second.
	stopSending = 800 * time.Millisecond
)

// packetLoop is one direction's running pump. Any goroutine may call its methods.
type packetLoop struct {
	runner pumpRunner

	// These belong to the loop, and are used only within do.
	port      port // nil while detached
	rate      units.Rate
	automatic bool
}

// do runs f between two turns of the loop. After an error f may still run later.
func (l *packetLoop) do(f func(*shaper.Pump, units.Time)) error {
	ctx, cancel := context.WithTimeout(context.Background(), hungAfter)
	defer cancel()
	return l.runner.Do(ctx, f)
}

func (l *packetLoop) configure(settings shaper.PumpSettings, automatic bool) error {
	return l.do(func(p *shaper.Pump, now units.Time) {
		p.Configure(settings, now)
		l.automatic = automatic
		l.noteRate(settings.Rate)
	})
}

// setAutomaticRate does nothing if the rate has just been fixed by a change of settings.
func (l *packetLoop) setAutomaticRate(rate units.Rate) error {
	return l.do(func(p *shaper.Pump, now units.Time) {
		if l.automatic {
			p.SetRate(rate, now)
			l.noteRate(rate)
		}
	})
}

// noteRate also holds the packets that cannot take the detour to that rate.
func (l *packetLoop) noteRate(rate units.Rate) {
	l.rate = rate
	if l.port != nil {
		l.port.Police(rate)
	}
}

func (l *packetLoop) attach(to port) error {
	return l.do(func(p *shaper.Pump, now units.Time) {
		l.port = to
		l.noteRate(l.rate)
		p.Attach(to, now)
	})
}

// detach sends on what is queued. Unless it fails, the loop no longer uses its port afterwards.
func (l *packetLoop) detach() error {
	return l.do(func(p *shaper.Pump, now units.Time) {
		p.Detach(now)
		l.port = nil
	})
}

// stop ends the loop, and returns how many queued packets it had no time to send on.
func (l *packetLoop) stop() (dropped qdisc.Packets, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), stopSending+hungAfter)
	defer cancel()
	return l.runner.StopWithin(ctx, stopSending)
}
