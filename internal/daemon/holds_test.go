package daemon

import (
	"testing"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/packet"
	"aqmd/units"
)

const holdAll = "[[class]]\nname = 'all'\nhosts = ['10.9.8.0/24']\ndownload = { max_each = 'auto' }\n"

func TestAutoHoldsASlowDeviceAndLetsGo(t *testing.T) {
	simulateHome(t, 1, [2]units.Rate{2 * units.Mbit, 16 * units.Mbit}, holdAll, func(h *household) {
		attic := h.devices[0]
		h.setWiFi(3 * units.Mbit)
		h.download(2, packet.TCP)
		h.fake.with(func() { h.call(attic, h.servers[2], 1, 100) })
		h.run(8 * time.Second)
		if got, delay := h.followCall(attic, h.servers[2]); got < 2400*units.Kbit || delay > 30*ms || len(h.problems()) > 0 {
			t.Errorf("the attic gets %v of 3 Mbit/s, its call waits %v, and the problems are %v", got, delay, h.problems())
		}
		for _, d := range h.request(control.Request{Command: control.Devices}).Devices.List {
			if isAttic := d.Label == "10.9.8.10"; isAttic != (d.HeldTo != 0) {
				t.Errorf("%s is held to %v", d.Label, d.HeldTo)
			}
		}
		h.setWiFi(0)
		h.run(6 * time.Second)
		if got := h.rateOf(attic, 2*time.Second); got < 6*units.Mbit {
			t.Errorf("with a good Wi-Fi the attic gets %v, of its 8 Mbit/s", got)
		}
	})
}

func TestAutoHoldsADeviceInAllClassesTogether(t *testing.T) {
	const (
		auto    = "download = { max_each = 'auto' }\n"
		classes = "[[class]]\nname = 'later'\nprotocols = ['tcp']\npriority = 'low'\n" + auto + "[[class]]\nname = 'all'\nhosts = ['10.9.8.0/24']\n" + auto
	)
	simulateHome(t, 1, [2]units.Rate{4 * units.Mbit, 16 * units.Mbit}, classes, func(h *household) {
		attic := h.devices[0]
		h.setWiFi(5 * units.Mbit)
		h.download(1, packet.TCP)
		h.fake.with(func() { h.call(attic, h.servers[2], 4, 1200) })
		h.run(10 * time.Second)
		if got, delay := h.followCall(attic, h.servers[2]); got < 4*units.Mbit || delay > 30*ms {
			t.Errorf("the attic gets %v of 5 Mbit/s, and its call waits %v", got, delay)
		}
	})
}

func TestAutoTriesAgainAfterAReload(t *testing.T) {
	simulateHome(t, 1, [2]units.Rate{4 * units.Mbit, 16 * units.Mbit}, holdAll, func(h *household) {
		attic := h.devices[0]
		h.download(1, packet.TCP)
		h.fake.with(func() { h.call(attic, h.servers[2], 1, 100) })
		h.run(3 * time.Second)
		// No cap can shorten this delay, so the device is left alone.
		h.fake.with(func() { attic.links[packet.Download].delay += 100 * ms })
		h.run(8 * time.Second)
		h.fake.with(func() { attic.links[packet.Download].delay -= 100 * ms })
		h.setWiFi(5 * units.Mbit)
		h.run(2 * time.Second)
		if _, delay := h.followCall(attic, h.servers[2]); delay < 100*ms {
			t.Fatalf("the call waits only %v, so the device was not left alone", delay)
		}
		h.request(control.Request{Command: control.Reload})
		h.run(4 * time.Second)
		if _, delay := h.followCall(attic, h.servers[2]); delay > 30*ms {
			t.Errorf("after a reload the call waits %v", delay)
		}
	})
}

// followCall runs for ten seconds. It returns what a device gets, and the median of its call's time in queues.
func (h *household) followCall(device, server *station) (got units.Rate, delay time.Duration) {
	var delays []time.Duration
	for range 40 {
		got += h.rateOf(device, 250*ms) / 40
		h.fake.with(func() {
			delays = append(delays, device.callDelay-h.line[packet.Download].delay-server.links[packet.Download].delay)
		})
	}
	return got, units.Percentile(delays, 0.5)
}
