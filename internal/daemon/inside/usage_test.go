package inside

import (
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

func TestOnlyLightPacketsCanBeLate(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		frame       packettest.Frame
		gap, wait   time.Duration
		light, late int64
	}{
		"a game on time":   {packettest.Frame{Payload: make([]byte, 100)}, 20 * ms, ms, 10, 1},
		"a game that lags": {packettest.Frame{Payload: make([]byte, 100)}, 20 * ms, 50 * ms, 10, 10},
		"typing":           {packettest.Frame{TCP: &layers.TCP{ACK: true}, Payload: make([]byte, 40)}, 90 * ms, 50 * ms, 10, 10},
		"a flood":          {packettest.Frame{Payload: make([]byte, 100)}, ms, 50 * ms, 0, 0},
		"a slow download":  {packettest.Frame{Payload: make([]byte, 1400)}, 20 * ms, 50 * ms, 0, 0},
		"acknowledgements": {packettest.Frame{TCP: &layers.TCP{ACK: true}}, 20 * ms, 50 * ms, 0, 0},
	} {
		r := newRig()
		r.Late = 40 * ms
		frame := c.frame.Bytes()
		arrive := func() *packet.Packet {
			r.now = r.now.Add(c.gap)
			p := packettest.Take(r.pool, packet.Ethernet, false, frame)[0]
			r.Locate(p.Frame, r.pool.Hasher(), r.now)
			p.Enqueued, p.Frame.Class = r.now, 2
			return p
		}
		r.pool.Release(arrive())
		r.answerAll()
		before := r.Uses()
		r.Dropped(arrive())
		for range 9 {
			p := arrive()
			r.Sent(p, r.now.Add(c.wait))
		}
		size := units.Bytes(len(frame))
		want := Use{Offered: 10 * size, Sent: 9 * size, SentPackets: 9, Dropped: 1, Waited: 9 * c.wait, Light: c.light, LateLight: c.late, MAC: mac(1), Class: 2}
		if c.light > 0 {
			want.LightWaited = want.Waited
		}
		if got := r.Uses().Since(before); len(got) != 1 || got[packet.AddrOf(tablet)] != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}
