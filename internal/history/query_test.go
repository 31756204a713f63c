package history

import (
	"testing"

	"aqmd/internal/quality"
	"aqmd/packet"
)

func TestADevicesBytesFromBeforeItsMACWasKnownAreItsOwn(t *testing.T) {
	own, reused, stranger := packet.Addr{1}, packet.Addr{2}, packet.Addr{3}
	use := func(id quality.Device, addresses ...packet.Addr) DeviceUse {
		u := DeviceUse{Device: Device{ID: id, Addresses: addresses}}
		u.Volume[packet.Download] = 100
		return u
	}
	got := joinByAddress([]DeviceUse{
		use(quality.Device{Address: own}, own),
		use(quality.Device{MAC: packet.MAC{1}}, own, reused),
		use(quality.Device{MAC: packet.MAC{2}}, reused),
		use(quality.Device{Address: reused}, reused),
		use(quality.Device{Address: stranger}, stranger),
	})
	if len(got) != 4 || got[0].Volume.Total() != 200 || got[1].Volume.Total() != 100 {
		t.Errorf("the devices are %+v", got)
	}
}
