package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/config"
	"aqmd/internal/daemon/audit"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/health"
	"aqmd/packet"
	"aqmd/shaper"
	"aqmd/tun"
	"aqmd/units"
)

// idleCredit lets a large packet that meets an idle link leave in few writes,
// and is too short for a modem's queue to show.
const idleCredit = 500 * time.Microsecond

// direction is the upload or the download. Its loop and counters last as long
// as the daemon; its port comes and goes with the WAN.
type direction struct {
	way   packet.Direction
	log   *slog.Logger
	hosts *inside.Cache
	loop  *shaper.Loop // nil once stopped

	settings  config.Direction
	mtu       units.Bytes
	port      *tun.Port  // nil while detached
	watch     *tun.Watch // only while the direction is left alone
	health    health.Monitor
	audit     audit.Auditor
	auditedAt units.Time
	auto      *autorate.Controller // nil unless the rate is automatic
	// ringDrops is of earlier ports, and portRingDrops of the present one.
	ringDrops, portRingDrops uint64
}

func startDirection(way packet.Direction, settings config.Direction, log *slog.Logger) (*direction, error) {
	d := &direction{way: way, log: log.With("direction", way.String()), settings: settings, mtu: config.EthernetMTU, hosts: inside.NewCache(way)}
	d.health.Direction, d.audit.Direction = way, way
	random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	var err error
	d.loop, err = shaper.StartLoop(shaper.NewPump(d.pumpSettings(), random, shaper.Now()))
	return d, err
}

func (d *direction) link() shaper.Settings {
	link := d.settings.Link(d.mtu)
	if link.IdleCredit, link.Batched = idleCredit, true; d.auto != nil {
		link.Rate = d.auto.Rate()
	} else if !d.settings.Shaped() {
		link.Rate = units.Unlimited
	}
	return link
}

func (d *direction) describe() string { return d.settings.Qdisc.Describe(d.link().Line) }

func (d *direction) pumpSettings() shaper.PumpSettings {
	d.chooseController()
	return shaper.PumpSettings{Settings: d.link(), Delay: d.settings.Delay, Buffers: d.settings.Buffers(d.mtu), Locator: d.hosts}
}

// do runs f on the packet loop's thread.
func (d *direction) do(f func(*shaper.Pump, units.Time)) error {
	if d.loop == nil {
		return errors.New("aqmd is stopping")
	}
	ctx, cancel := context.WithTimeout(context.Background(), loopPatience)
	defer cancel()
	return d.loop.Do(ctx, f)
}

func (d *direction) configure() error {
	settings := d.pumpSettings()
	d.police()
	return d.do(func(p *shaper.Pump, now units.Time) { p.Configure(settings, now) })
}

// police holds the packets that cannot take the detour to the rate in force.
func (d *direction) police() {
	if d.port != nil {
		d.port.Police(d.link().Rate)
	}
}

// follow attaches, detaches or repairs, as the settings and wan demand.
func (d *direction) follow(wan tun.WAN, options tun.Options) error {
	if !d.settings.Shaped() {
		return d.leaveAlone(wan, options.Observer)
	}
	if err := d.closeWatch(); err != nil {
		return err
	}
	if wan.MTU != d.mtu {
		d.mtu = wan.MTU
		if err := d.configure(); err != nil {
			return err
		}
	}
	if d.port != nil {
		if unfit := wan.CheckDetour(d.way); errors.Is(unfit, tun.ErrUnfit) {
			return errors.Join(unfit, d.detach())
		}
		damage := d.verify()
		if damage == nil {
			return nil
		}
		d.log.Warn("attaching again", "cause", damage)
		if err := d.detach(); err != nil {
			return err
		}
	}

	port, err := tun.Open(wan, d.way, options)
	if err != nil {
		return err
	}
	d.port = port
	d.police()
	d.auditedAt = shaper.Now()
	port.Ration(d.audit.Restart(d.auditedAt))
	if err := d.do(func(p *shaper.Pump, now units.Time) { p.Attach(port, now) }); err != nil {
		return err
	}
	_, offload := port.Format()
	d.log.Info("shaping", "wan", wan.Name, "rate", d.settings.Word(),
		"qdisc", d.describe(), "device", port.Name(), "offload", offload)
	return nil
}

// verify reports what keeps packets from passing through the port.
func (d *direction) verify() error {
	if err := d.port.Verify(); err != nil {
		return err
	}
	reading := new(atomic.Bool)
	if err := d.do(func(p *shaper.Pump, _ units.Time) { reading.Store(p.Attached()) }); err == nil && !reading.Load() {
		return fmt.Errorf("reading from %s failed", d.port.Name())
	}
	return nil
}

// leaveAlone only samples the direction, since a round trip needs both.
func (d *direction) leaveAlone(wan tun.WAN, observer *tun.Observer) (err error) {
	if err = d.detach(); err == nil && (d.watch == nil || d.watch.Verify() != nil) {
		d.watch, err = observer.Watch(wan, d.way)
	}
	return err
}

func (d *direction) closeWatch() error {
	if d.watch == nil {
		return nil
	}
	watch := d.watch
	d.watch = nil
	return watch.Close()
}

func (d *direction) detach() error {
	if d.port == nil {
		return nil
	}
	if err := d.do((*shaper.Pump).Detach); err != nil {
		return err
	}
	return d.closePort()
}

func (d *direction) closePort() error {
	if d.port == nil {
		return nil
	}
	d.ringDrops, d.portRingDrops = d.countRingDrops(), 0
	port := d.port
	d.port = nil
	return port.Close()
}

func (d *direction) countRingDrops() uint64 {
	if d.port != nil {
		// A device that was removed keeps its last count.
		if n, err := d.port.RingDrops(); err == nil {
			d.portRingDrops = n
		}
	}
	return d.ringDrops + d.portRingDrops
}

const (
	// stopSending is how long queued packets are sent on at the end. It leaves time to clean up within a second.
	stopSending = 800 * time.Millisecond
	// stopPatience is how long a loop may take over that before it counts as hung.
	stopPatience = stopSending + loopPatience
)

// stop sends on what is queued, ends the loop and removes what the direction added.
func (d *direction) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), stopPatience)
	defer cancel()
	loop := d.loop
	d.loop = nil
	dropped, err := loop.StopWithin(ctx, stopSending)
	if dropped > 0 {
		d.log.Warn("there was no time to send on all that was queued", "dropped_packets", int64(dropped))
	}
	if err != nil && d.port != nil {
		// The loop may still use the port, which goes when the process does.
		return errors.Join(err, d.port.Unhook())
	}
	return errors.Join(err, d.closePort(), d.closeWatch())
}
