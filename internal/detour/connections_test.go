package detour

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// bothWays is the two ports of a WAN, and their observer.
type bothWays struct {
	t *testing.T
	*Observer
	ports [2]testPort
}

func newBothWays(t *testing.T) bothWays {
	t.Helper()
	w := bothWays{t: t, Observer: newTestObserver(t)}
	for _, d := range packet.Directions {
		w.ports[d] = newTestPort(t, packet.Ethernet, d, w.Observer)
	}
	return w
}

// send runs an upload, or the download that answers it. It returns the verdict, and the slot of the latest frame to be diverted.
func (w bothWays) send(d packet.Direction, f packettest.Frame, dscp packet.DSCP) (int32, bpf.Arrival) {
	w.t.Helper()
	if d == packet.Download {
		f.Src, f.Dst = f.Dst, f.Src
	}
	f.Class, f.Payload = packet.TrafficClass(dscp<<2)|packet.TrafficClass(packet.ECT0), make([]byte, 100)
	verdict, _, _ := run(w.t, w.ports[d].divert, f.Bytes(), skbContext{})
	return verdict, w.ports[d].latestArrival()
}

// framings returns one connection for each IP version, protocol and wrapping.
func framings() (frames []packettest.Frame) {
	for near, far := range map[string]string{"198.51.100.2:5000": "203.0.113.2:443", "[2001:db8:1::2]:5000": "[2001:db8:f::2]:443"} {
		for _, f := range []packettest.Frame{{}, {TCP: &layers.TCP{ACK: true}}, {VLANs: 2}, {VLANs: 1, PPPoE: true}} {
			f.Src, f.Dst = netip.MustParseAddrPort(near), netip.MustParseAddrPort(far)
			frames = append(frames, f)
		}
	}
	return frames
}

func TestADownloadIsToldTheMarkOfItsOwnConnection(t *testing.T) {
	const provider, expedited = 8, 46
	for _, f := range framings() {
		w := newBothWays(t)
		neighbour, ipsec := f, f
		neighbour.Src = netip.AddrPortFrom(f.Src.Addr(), 5001)
		ipsec.Dst, ipsec.TCP = netip.AddrPortFrom(f.Dst.Addr(), 4500), nil
		for _, mark := range []packet.DSCP{0, expedited} {
			w.send(packet.Upload, f, mark)
			w.send(packet.Upload, ipsec, mark)
			_, own := w.send(packet.Download, f, provider)
			_, other := w.send(packet.Download, neighbour, provider)
			_, tunnel := w.send(packet.Download, ipsec, provider)
			if own.UploadDSCP != mark || other.UploadDSCP != 0 || tunnel.UploadDSCP != 0 {
				t.Errorf("%+v after %d: its own has %d, another %d and a tunnel %d", f, mark, own.UploadDSCP, other.UploadDSCP, tunnel.UploadDSCP)
			}
		}
	}
}

func TestDownloadsKeepOneMarkWhileUploadsMixThem(t *testing.T) {
	const sound, pictures = 46, 34
	w, f := newBothWays(t), framings()[0]
	expect := func(want packet.DSCP, unlessAfter time.Time) {
		t.Helper()
		if _, got := w.send(packet.Download, f, 0); got.UploadDSCP != want && time.Now().Before(unlessAfter) {
			t.Errorf("the download has %d, want %d", got.UploadDSCP, want)
		}
	}
	for _, other := range []packet.DSCP{pictures, 0} {
		start := time.Now()
		w.send(packet.Upload, f, sound)
		w.send(packet.Upload, f, other)
		expect(sound, start.Add(bpf.MarkHold))
		time.Sleep(bpf.MarkHold)
		expect(other, time.Now().Add(time.Hour))
	}
}

func TestOnlyADownloadWithTheRightMarkTakesTheShortcut(t *testing.T) {
	for _, c := range []struct {
		upload, download packet.DSCP
		ownMarks, taken  bool
	}{{0, 0, true, true}, {46, 46, true, true}, {0, 8, true, false}, {46, 0, true, false}, {46, 8, false, true}} {
		w, f := newBothWays(t), framings()[0]
		port := w.ports[packet.Download]
		port.Permit(packet.Permit{Until: 1 << 62, OwnMarks: c.ownMarks})
		w.send(packet.Upload, f, c.upload)
		w.send(packet.Download, f, c.download)
		if r := port.Receipt(); (r != nil) != c.taken || r != nil && r.Metadata.UploadDSCP != c.upload {
			t.Errorf("%+v: the receipt is %+v", c, r)
		}
	}
}

func TestExemptTrafficIsCountedButNeitherDivertedNorSampled(t *testing.T) {
	for _, f := range framings() {
		w := newBothWays(t)
		near, far := netip.PrefixFrom(f.Src.Addr(), 24), netip.PrefixFrom(f.Dst.Addr(), f.Dst.Addr().BitLen()-1)
		otherVersion := netip.MustParsePrefix("::/0")
		if f.Src.Addr().Is6() {
			near, otherVersion = netip.PrefixFrom(f.Src.Addr(), 64), netip.MustParsePrefix("0.0.0.0/0")
		}
		for i, prefixes := range [][]netip.Prefix{{near, far}, {near, otherVersion}, nil} {
			must(t, w.Exempt(prefixes))
			samples := 0
			for _, d := range packet.Directions {
				verdict, _ := w.send(d, f, 0)
				packets, bytes, err := w.Exempted(d)
				must(t, err)
				if (verdict == actContinue) != (i == 0) || packets != 1 || bytes < 100 {
					t.Errorf("%+v, %v, with %v exempt: verdict %d, %d packets counted", f, d, prefixes, verdict, packets)
				}
			}
			w.Drain(func(Sample) { samples++ })
			if i < 2 && (samples == 0) != (i == 0) {
				t.Errorf("%+v with %v exempt: %d samples", f, prefixes, samples)
			}
		}
	}
}
