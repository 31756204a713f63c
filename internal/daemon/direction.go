package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/audit"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/health"
	"aqmd/internal/netif"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

// The pump looks for these abilities in its locator.
var (
	_ shaper.Accountant  = (*inside.Cache)(nil)
	_ shaper.SlowLocator = (*inside.Cache)(nil)
)

// idleCredit lets a large packet that meets an idle link leave in few writes,
// and is too short for a modem's queue to show.
const idleCredit = 500 * time.Microsecond

// bulkTurns says for each direction how long bulk traffic is gathered.
var bulkTurns = [2]shaper.BulkTurn{
	// An upload's burst waits in the modem, and a game's packet behind it.
	packet.Upload: {Length: 500 * time.Microsecond, QuietLength: time.Millisecond},
	// A download's meets only the LAN, which is much faster. On a slow line, each packet would otherwise take a wake-up.
	packet.Download: {Length: 2 * time.Millisecond, Packets: 2},
}

// direction is the upload or the download. Its loop and counters last as long
// as the daemon; its port comes and goes with the WAN.
type direction struct {
	// These do not change.
	way   packet.Direction
	log   *slog.Logger
	host  host
	pacer *pacer
	hosts *inside.Cache
	loop  *packetLoop

	// The daemon's lock guards these.
	settings           config.Direction
	shortcut, realtime bool
	mtu                units.Bytes
	port               port       // nil while detached
	watch              attachment // set only while the direction is left alone
	// watchSends is set if the watch is a port that probes leave by.
	watchSends bool
	health     health.Monitor
	auditor    audit.Auditor
	// auditedAt is when the port's open round of counts began.
	auditedAt units.Time
	// failedAudits counts the latest rounds in a row whose counts could not be read.
	failedAudits int
	// earlierRingDrops counts for the ports that are gone, and ringDrops for the present one.
	earlierRingDrops, ringDrops uint64
}

func startDirection(way packet.Direction, c *config.Config, h host, p *pacer, log *slog.Logger) (*direction, error) {
	d := &direction{
		way:     way,
		log:     log.With("direction", way.String()),
		host:    h,
		pacer:   p,
		hosts:   p.hosts[way],
		mtu:     config.EthernetMTU,
		health:  health.Monitor{Direction: way},
		auditor: audit.Auditor{Direction: way},
	}
	d.adopt(c)
	first := d.pumpSettings()
	runner, err := h.StartLoop(shaper.NewPump(first, newRandom(), h.Now()))
	if err != nil {
		return nil, err
	}
	d.loop = &packetLoop{runner: runner, now: h.Now, rate: first.Rate, automatic: d.settings.Auto != nil}
	p.loops[way] = d.loop
	return d, nil
}

// adopt takes the direction's part of the settings, and does not put it in force.
func (d *direction) adopt(c *config.Config) {
	d.settings = c.Directions[d.way]
	d.shortcut, d.realtime = c.Shortcut, c.Realtime
}

func newRandom() *rand.Rand { return rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) }

// link returns the settings of the link as they are now, with an automatic rate's present value.
func (d *direction) link() shaper.Settings {
	link := d.settings.Link(d.mtu)
	link.IdleCredit = idleCredit
	link.Batched = true
	switch {
	case d.pacer.paused.Load():
		link.Rate, link.Schedule = units.Unlimited, nil
	case d.settings.Auto != nil:
		link.Rate = d.pacer.rate(d.way)
	case !d.settings.Shaped():
		link.Rate = units.Unlimited
	}
	return link
}

// hostWait is how long a new connection's packets may wait for their device to be looked up, where a cap could
// apply. An answer takes some 100 µs, and on a busy box a few scheduler ticks.
const hostWait = 20 * time.Millisecond

func (d *direction) hasCap() bool {
	return slices.ContainsFunc(d.settings.Qdisc.Classes(), func(class qdisc.Class) bool {
		limits := class.LimitsAt(d.settings.Rate)
		return limits.Max != 0 || limits.MaxEach != 0
	})
}

// slowestClass returns the lowest rate that a class or a device may be held to, at the given rate of the link.
func slowestClass(classes []qdisc.Class, link units.Rate) units.Rate {
	// A class beside others of a higher priority keeps at least a sixteenth.
	const yieldingDivisor = 16
	lowest := link
	for _, class := range classes {
		limits := class.LimitsAt(link)
		lowest = min(lowest, cmp.Or(limits.MaxEach, limits.Max, lowest))
		if class.Priority != qdisc.Normal {
			lowest = min(lowest, link/yieldingDivisor)
		}
	}
	return lowest
}

func (d *direction) describe() string { return d.settings.Qdisc.Describe(d.link().Line) }

func (d *direction) pumpSettings() shaper.PumpSettings {
	settings := shaper.PumpSettings{
		Settings: d.link(), Delay: d.settings.Delay, Locator: d.hosts,
		Buffers:  min(d.settings.Buffers(d.mtu), d.host.Memory().Buffers()),
		OwnMarks: d.settings.OwnMarks, Shortcut: d.shortcut, Realtime: d.realtime,
	}
	// A discipline that the user gives keeps the timing that it has in Linux, as far as a Tick allows.
	if d.settings.Qdisc.HostQueues() {
		settings.BulkTurn = bulkTurns[d.way]
	}
	if d.hasCap() {
		settings.HostWait = hostWait
	}
	return settings
}

// configure puts the direction's settings and MTU in force.
func (d *direction) configure() error {
	var classes []string
	for _, class := range d.settings.Qdisc.Classes() {
		classes = append(classes, class.Name)
	}
	settings := d.pumpSettings()
	automatic := d.settings.Auto != nil && !d.pacer.paused.Load()
	// No packet may leave between the two, or its connection would be counted in the wrong class.
	return d.loop.do(func(p *shaper.Pump, now units.Time) {
		d.hosts.UseClasses(classes)
		d.loop.configure(p, settings, automatic, now)
	})
}

// follow attaches, detaches or repairs, as the settings and wan demand.
func (d *direction) follow(wan wanLink, c *config.Config) error {
	if !d.settings.Shaped() {
		return d.leaveAlone(wan, d.way == packet.Upload && c.SendsProbes())
	}
	if err := d.closeWatch(); err != nil {
		return err
	}
	if mtu := wan.State().MTU; mtu != d.mtu {
		d.mtu = mtu
		if err := d.configure(); err != nil {
			return err
		}
	}
	if d.port == nil {
		return d.attach(wan, c.Offload)
	}

	if unfit := wan.CheckDetour(d.way); errors.Is(unfit, netif.ErrUnfit) {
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
	return d.attach(wan, c.Offload)
}

func (d *direction) attach(wan wanLink, offload bool) error {
	opened, err := wan.Open(d.way, offload)
	if err != nil {
		return err
	}
	d.port = opened
	d.auditedAt = d.host.Now()
	opened.SetBudget(d.auditor.Restart(d.auditedAt))
	if err := d.loop.attach(opened); err != nil {
		return err
	}
	_, offloaded := opened.Format()
	d.log.Info("shaping", "wan", wan.State().Name, "rate", d.settings.Word(),
		"qdisc", d.describe(), "device", opened.Name(), "offload", offloaded)
	return nil
}

// verify reports what keeps packets from passing through the port.
func (d *direction) verify() error {
	if err := d.port.Verify(); err != nil {
		return err
	}
	var reading atomic.Bool
	err := d.loop.do(func(p *shaper.Pump, _ units.Time) { reading.Store(p.Attached()) })
	if err == nil && !reading.Load() {
		return fmt.Errorf("reading from %s failed", d.port.Name())
	}
	return nil // a new port would not help a hung loop
}

// leaveAlone only samples the direction, since a round trip needs both.
func (d *direction) leaveAlone(wan wanLink, probes bool) error {
	if err := d.detach(); err != nil {
		return err
	}
	sends := probes && wan.CheckDetour(d.way) == nil
	if d.watch != nil && d.watchSends == sends && d.watch.Verify() == nil {
		return nil
	}
	if err := d.closeWatch(); err != nil {
		return err
	}
	if sends {
		return d.openOutlet(wan)
	}
	watch, err := wan.Watch(d.way)
	if err == nil {
		d.watch = watch
	}
	return err
}

// openOutlet opens a port for probes alone. Since nobody renews its lease, it only samples the traffic.
func (d *direction) openOutlet(wan wanLink) error {
	outlet, err := wan.Open(d.way, false)
	if err != nil {
		return err
	}
	d.watch, d.watchSends = outlet, true
	return d.loop.setOutlet(outlet)
}

func (d *direction) closeWatch() error {
	if d.watchSends {
		if err := d.loop.setOutlet(nil); err != nil {
			return err
		}
	}
	return d.releaseWatch()
}

// releaseWatch must wait until the loop has let go of an outlet.
func (d *direction) releaseWatch() error {
	if d.watch == nil {
		return nil
	}
	watch := d.watch
	d.watch, d.watchSends = nil, false
	return watch.Close()
}

// claims reports whether the direction has a device on the WAN.
func (d *direction) claims() bool { return d.port != nil || d.watchSends }

func (d *direction) detach() error {
	if d.port == nil {
		return nil
	}
	if err := d.loop.detach(); err != nil {
		return err
	}
	return d.closePort()
}

// closePort must wait until the loop has let go of the port.
func (d *direction) closePort() error {
	if d.port == nil {
		return nil
	}
	d.earlierRingDrops = d.countRingDrops()
	d.ringDrops = 0
	closing := d.port
	d.port = nil
	return closing.Close()
}

func (d *direction) countRingDrops() uint64 {
	if d.port != nil {
		// A device that was removed keeps its last count.
		if n, err := d.port.RingDrops(); err == nil {
			d.ringDrops = n
		}
	}
	return d.earlierRingDrops + d.ringDrops
}

// stop sends on what is queued, ends the loop and removes what the direction added.
func (d *direction) stop() error {
	dropped, err := d.loop.stop()
	if dropped > 0 {
		d.log.Warn("there was no time to send on all that was queued", "dropped_packets", int64(dropped))
	}
	if err != nil && d.port != nil {
		// The loop may still use the port, which goes when the process does.
		return errors.Join(err, d.port.Unhook())
	}
	if outlet, isPort := d.watch.(port); err != nil && isPort && d.watchSends {
		return errors.Join(err, outlet.Unhook())
	}
	return errors.Join(err, d.closePort(), d.releaseWatch())
}
