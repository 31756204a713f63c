package shaper

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
	"aqmd/units"
)

// slowLocator knows the flows from the ports in known.
type slowLocator struct {
	known map[packet.Port]bool
	// unsure counts the frames that were located before their host was known.
	unsure int
}

func (l *slowLocator) Pending(f *packet.Frame, _ *packet.Hasher, _ Time) bool {
	return !l.known[f.Key.SrcPort]
}

func (l *slowLocator) Locate(f *packet.Frame, _ *packet.Hasher, _ Time) {
	if !l.known[f.Key.SrcPort] {
		l.unsure++
	}
}

const testHostWait = 20 * ms

func newWaitingPump(hostWait time.Duration) (*Pump, *fakePort, *slowLocator) {
	locator := &slowLocator{known: map[packet.Port]bool{}}
	p := NewPump(PumpSettings{Settings: settings("pfifo", units.Unlimited), Locator: locator, HostWait: hostWait}, packettest.Random(1), 0)
	port := new(fakePort)
	p.Attach(port, 0)
	return p, port, locator
}

// offerFrom adds a frame of two segments, which ends in id.
func (f *fakePort) offerFrom(port uint16, id byte) {
	src := netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), port)
	f.waiting = append(f.waiting, packettest.Frame{Link: packet.RawIP, Src: src, Payload: append(make([]byte, 199), id)}.Offloaded(100))
}

func TestANewFlowWaitsForItsHostAloneAndInOrder(t *testing.T) {
	p, port, locator := newWaitingPump(testHostWait)
	locator.known[1] = true
	port.offerFrom(2, 20)
	port.offerFrom(1, 10)
	if next := p.Turn(0); !slices.Equal(port.written, []byte{10}) || next != Time(Tick) {
		t.Errorf("written %v, and the next turn is at %v", port.written, next)
	}
	locator.known[2] = true
	port.offerFrom(2, 21)
	p.Turn(Time(Tick))
	if !slices.Equal(port.written, []byte{10, 20, 21}) || locator.unsure != 0 {
		t.Errorf("written %v, of which %d before their host was known", port.written, locator.unsure)
	}
}

func TestAFrameGoesOnIfItsHostIsNeverFound(t *testing.T) {
	for _, hostWait := range []time.Duration{0, testHostWait} {
		p, port, _ := newWaitingPump(hostWait)
		port.offerFrom(2, 20)
		now := Time(0)
		for next := p.Turn(now); len(port.written) == 0 && now < Time(time.Second); next = p.Turn(now) {
			now = next
		}
		if now.Sub(0) != hostWait {
			t.Errorf("it left after %v, want %v", now.Sub(0), hostWait)
		}
	}
}

func TestWaitingFramesOutliveAReloadAndADetach(t *testing.T) {
	for name, change := range map[string]func(*Pump){
		"detach": func(p *Pump) { p.Detach(1) },
		"reload": func(p *Pump) {
			p.Configure(PumpSettings{}, 1)
			p.Turn(1)
		},
	} {
		p, port, _ := newWaitingPump(testHostWait)
		port.offerFrom(2, 20)
		p.Turn(0)
		port.offerFrom(2, 21)
		change(p)
		if !slices.Equal(port.written, []byte{20, 21}) || p.pool.Held() != 0 {
			t.Errorf("%s: written %v, and %v are still held", name, port.written, p.pool.Held())
		}
	}
}
