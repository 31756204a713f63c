package meter

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

const (
	ms      = time.Millisecond
	segment = 1000
	// firstSeq is just below the wrap.
	firstSeq = 1<<32 - 2500
)

// rig is one connection, whose data are numbered in segments.
type rig struct {
	meters [2]*Meter
	halves [2]Connection
	pool   *packet.Pool
	now    units.Time
	device packet.Hash
}

func newRig() *rig {
	r := &rig{meters: NewPair(), pool: packettest.NewPool(), now: units.Time(time.Hour)}
	for d := range r.halves {
		r.halves[d].Start(&packet.Key{SrcPort: 443, DstPort: 40000})
		r.halves[d].Belongs(new(packet.AddrOf(netip.MustParseAddr("10.0.0.2"))))
	}
	return r
}

func (r *rig) wait(d time.Duration) { r.now = r.now.Add(d) }

// pass takes a packet through the queue, unless that drops it.
func (r *rig) pass(d packet.Direction, tcp *layers.TCP, length int, isDropped bool) {
	p := packettest.Take(r.pool, packet.Ethernet, false, packettest.Frame{TCP: tcp, Payload: make([]byte, length)}.Bytes())[0]
	p.Frame.Hashes.Device = r.device
	r.meters[d].Arrived(&r.halves[d], p.Frame, 0, r.now)
	if !isDropped {
		r.meters[d].Left(&r.halves[d], p, r.now)
	}
	r.pool.Release(p)
}

// data has a timestamp, unless that is 0.
func data(number int, stamp uint32) *layers.TCP {
	tcp := &layers.TCP{ACK: true, Seq: uint32(firstSeq + uint64(number)*segment)}
	if stamp != 0 {
		tcp.Options = []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: binary.BigEndian.AppendUint64(nil, uint64(stamp)<<32)}}
	}
	return tcp
}

func (r *rig) acknowledge(number int) {
	r.pass(packet.Upload, &layers.TCP{ACK: true, Ack: data(number+1, 0).Seq}, 0, false)
}

func TestWhatCountsAsLost(t *testing.T) {
	type step struct {
		after     time.Duration
		number    int
		stamp     uint32
		isDropped bool
	}
	for name, c := range map[string]struct {
		direction packet.Direction
		steps     []step
		// want is the loss beyond aqmd.
		want int64
	}{
		"a gap in a download":          {packet.Download, []step{{number: 0}, {number: 3}, {after: 30 * ms, number: 1}, {number: 2}}, 2},
		"a download out of order":      {packet.Download, []step{{number: 0}, {number: 2}, {after: ms, number: 1}}, 0},
		"one that was sent earlier":    {packet.Download, []step{{number: 0, stamp: 1}, {number: 2, stamp: 9}, {after: 30 * ms, number: 1, stamp: 5}}, 0},
		"one that was sent again":      {packet.Download, []step{{number: 0, stamp: 1}, {number: 2, stamp: 9}, {after: 2 * ms, number: 1, stamp: 11}}, 1},
		"a download that aqmd dropped": {packet.Download, []step{{number: 0}, {number: 1, isDropped: true}, {number: 2}, {after: 30 * ms, number: 1}}, 0},
		"an upload that leaves twice":  {packet.Upload, []step{{number: 0}, {number: 1}, {number: 2}, {after: 30 * ms, number: 1}}, 1},
		"an upload that aqmd dropped":  {packet.Upload, []step{{number: 0}, {number: 1, isDropped: true}, {number: 2}, {after: 30 * ms, number: 1}}, 0},
		"an upload lost in the Wi-Fi":  {packet.Upload, []step{{number: 0}, {number: 2}, {after: 30 * ms, number: 1}}, 0},
		"an upload during an outage":   {packet.Upload, []step{{number: 0}, {after: 2 * time.Second, number: 0}}, 0},
	} {
		r := newRig()
		for _, s := range c.steps {
			r.wait(s.after)
			r.pass(c.direction, data(s.number, s.stamp), segment, s.isDropped)
		}
		if reports := r.meters[c.direction].Take(); len(reports) != 1 || reports[0].TCP.Lost != c.want {
			t.Errorf("%s gives %+v, want %d lost", name, reports, c.want)
		}
	}
}

// timing sends a packet every 5 ms, and has ackOf say which one the device acknowledges meanwhile, or -1.
func timing(ackOf func(sent int) int) Timing {
	r := newRig()
	for n := range 400 {
		if n == 200 {
			r.meters[packet.Download].Take() // the marks of the first round trip are spread unevenly
		}
		r.pass(packet.Download, data(n, 0), segment, false)
		r.wait(4 * ms)
		if acked := ackOf(n); acked >= 0 {
			r.acknowledge(acked)
		}
		r.wait(ms)
	}
	return r.meters[packet.Download].Take()[0].Inside[packet.Download]
}

func TestAQueueInsideIsTimedFromBothSides(t *testing.T) {
	const queue = 304 * ms
	got := timing(func(sent int) int { return sent - 60 })
	if got.AtLeast > queue || got.AtLeast < queue*9/10 || got.AtMost < queue-ms || got.AtMost > queue*11/10 {
		t.Errorf("it is %+v", got)
	}
}

func TestASleepingPhoneShowsNoQueue(t *testing.T) {
	got := timing(func(sent int) int {
		if sent%60 == 59 {
			return sent
		}
		return -1
	})
	if got.Samples == 0 || got.AtLeast != 0 {
		t.Errorf("it is %+v", got)
	}
}

func TestOneDevicesConnectionsDoNotKeepAnothersFromBeingTimed(t *testing.T) {
	const crowd, lone = 1000, 20
	shared := newRig()
	var rigs []*rig
	for n := range crowd + lone {
		r := &rig{meters: shared.meters, pool: shared.pool, now: shared.now, device: packet.Hash(max(n-crowd+1, 0))}
		for d := range r.halves {
			r.halves[d].Start(&packet.Key{SrcPort: 443, DstPort: packet.Port(40000 + n)})
			r.halves[d].Belongs(new(packet.AddrOf(netip.AddrFrom4([4]byte{10, 0, 0, byte(r.device)}))))
		}
		rigs = append(rigs, r)
	}
	for n := range 4 {
		for _, r := range rigs {
			r.pass(packet.Download, data(n, 0), segment, false)
			r.wait(5 * ms)
			r.acknowledge(n)
		}
	}
	timed := map[packet.Addr]bool{}
	for _, report := range shared.meters[packet.Download].Take() {
		if report.Inside[packet.Download].Samples > 0 {
			timed[report.Device] = true
		}
	}
	if len(timed) != 1+lone {
		t.Errorf("%d of %d devices are timed", len(timed), 1+lone)
	}
}
