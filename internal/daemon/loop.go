package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"aqmd/packet"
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
	now    func() units.Time

	// These belong to the loop, and are used only within do.
	port port // nil while detached
	// outlet takes the probes of an upload that is not shaped.
	outlet    port
	rate      units.Rate
	automatic bool
}

// do runs f between two turns of the loop. After an error f may still run later.
func (l *packetLoop) do(f func(*shaper.Pump, units.Time)) error {
	ctx, cancel := context.WithTimeout(context.Background(), hungAfter)
	defer cancel()
	return l.runner.Do(ctx, f)
}

// configure must be called within do.
func (l *packetLoop) configure(p *shaper.Pump, settings shaper.PumpSettings, automatic bool, now units.Time) {
	p.Configure(settings, now)
	l.automatic = automatic
	l.noteRate(settings.Rate)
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
		p.AttachFull(to, now)
	})
}

// detach sends on what is queued. Unless it fails, the loop no longer uses its port afterwards.
func (l *packetLoop) detach() error {
	return l.do(func(p *shaper.Pump, now units.Time) {
		p.Detach(now)
		l.port = nil
	})
}

func (l *packetLoop) setOutlet(to port) error {
	return l.do(func(*shaper.Pump, units.Time) { l.outlet = to })
}

// inject sends frames at once, past the queue, and returns when the last of them left.
func (l *packetLoop) inject(frames [][]byte) (units.Time, error) {
	left := new(units.Time)
	err := l.do(func(*shaper.Pump, units.Time) {
		to := cmp.Or(l.port, l.outlet)
		if to == nil {
			return
		}
		var header []byte
		if _, offload := to.Format(); offload {
			header = make([]byte, packet.VirtioLen)
		}
		for _, frame := range frames {
			*left = l.now()
			_ = to.Write([][]byte{header, frame}) // a probe that is lost goes unanswered
		}
	})
	if err != nil {
		return 0, err
	}
	if *left == 0 {
		return 0, errors.New("the upload has no port")
	}
	return *left, nil
}

// stop ends the loop, and returns how many queued packets it had no time to send on.
func (l *packetLoop) stop() (dropped qdisc.Packets, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), stopSending+hungAfter)
	defer cancel()
	return l.runner.StopWithin(ctx, stopSending)
}
