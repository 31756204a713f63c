package daemon

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// outlet returns the upload's open port, or nil if that direction is only watched.
func (h *fakeHost) outlet() *fakePort {
	ports := h.openPorts()
	at := slices.IndexFunc(ports, func(p *fakePort) bool { return p.direction == packet.Upload && !p.watching })
	if at < 0 {
		return nil
	}
	return ports[at]
}

func TestProbesLeaveByAnUploadThatIsNotShaped(t *testing.T) {
	const settings = "wan = 'wan'\ndownload.rate = 'auto'\n"
	home, server := netip.MustParseAddrPort("192.0.2.1:50000"), netip.MustParseAddrPort("198.51.100.1:443")
	download := [2][]byte{
		packet.Upload:   packettest.Frame{Src: home, Dst: server, Payload: make([]byte, 30)}.Bytes(),
		packet.Download: packettest.Frame{Src: server, Dst: home, Payload: make([]byte, 1200)}.Bytes(),
	}
	simulate(t, settings, func(h *fakeHost) { h.traffic = download }, func(r *rig) {
		t, outlet := r.t, r.fake.outlet()
		time.Sleep(2 * time.Second)
		r.fake.with(func() {
			if outlet.written == 0 || r.fake.intercepted.Port == 0 {
				t.Errorf("%d probes were written, and the answers are %+v", outlet.written, r.fake.intercepted)
			}
		})

		r.write(settings + "probes = false")
		_, err := r.reload()
		must(t, err)
		time.Sleep(15 * time.Second)
		if r.fake.outlet() != nil {
			t.Error("without probes, the upload still has a port")
		}
		r.fake.with(func() {
			if r.fake.intercepted.Port != 0 {
				t.Error("without probes, answers are still dropped")
			}
		})
	})
}
