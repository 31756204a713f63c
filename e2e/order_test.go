package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
)

// steerDevices sets the CPUs of receive packet steering on aqmd's devices.
func (h home) steerDevices(mask string) {
	h.t.Helper()
	script := "mount -t sysfs sys /sys; for cpus in /sys/class/net/aqmd*/queues/rx-*/rps_cpus; do echo " + mask + " >$cpus; done"
	_, err := h.Router.Run("unshare", "--mount", "sh", "-ec", script)
	check(h.t, err)
}

// Another CPU then sends on what aqmd has written, and a frame on the shortcut could overtake that.
func TestSetUpWherePacketSteeringClosesTheShortcut(t *testing.T) {
	t.Parallel()
	const count, size = 50, 200
	h := newHome(t)
	need(t, "unshare")
	send, receiver := h.datagramPair(packet.Upload, lab.Server4)
	d := h.shape("--upload", "20mbit")
	for _, c := range []struct {
		mask  string
		taken bool
	}{{"1", false}, {"0", true}} {
		h.steerDevices(c.mask)
		time.Sleep(200 * ms) // any permit ends
		before := scrapeOf(t, d).sum("aqmd_shortcut_packets_total")
		for i := range count {
			send(quicLike(i, size))
			expectDatagrams(t, receiver, i, 1, size)
			time.Sleep(2 * ms)
		}
		if taken := scrapeOf(t, d).sum("aqmd_shortcut_packets_total") - before; (taken > 0) != c.taken {
			t.Errorf("with the mask %s, %v packets took the shortcut", c.mask, taken)
		}
	}
}

func TestWhatWaitedThroughAHangIsDropped(t *testing.T) {
	t.Parallel()
	const count, stopAt, continueAt = 500, 50, 400
	h := newHome(t)
	d := h.shape("--upload", "10mbit")
	arrived := h.stream(count, 500, 4*ms, func(sent int) {
		switch sent {
		case stopAt:
			check(t, d.Process().Signal(syscall.SIGSTOP))
		case continueAt:
			check(t, d.Process().Signal(syscall.SIGCONT))
		}
	})
	// The loop may have been stopped with one packet in its hand.
	late := 0
	for i := 1; i < len(arrived); i++ {
		if arrived[i] < slices.Max(arrived[:i]) {
			late++
		}
	}
	dropped := int(scrapeOf(t, d).sum("aqmd_dropped_packets_total", "overtaken"))
	measured(t, fmt.Sprintf("%d arrived, %d of them late, and %d were dropped", len(arrived), late, dropped)).
		sound(late <= 1 && dropped > 0 && dropped < count/4 && len(arrived)+dropped >= count)
	eventually(t, 2*time.Second, "the hang is logged", func() bool { return strings.Contains(d.Log(), "the packet loop hung") })
}

// This is the one exception to a flow's order, which the manual names.
func TestExemptingAnAddressLosesNoneOfItsQueuedPackets(t *testing.T) {
	t.Parallel()
	const count, exemptAt, settings = 200, 100, "upload.rate = '1mbit'\nqdisc = 'pfifo'\n"
	h := newHome(t)
	file := h.settingsFile(settings)
	d := h.shape("--config", file)
	arrived := h.stream(count, 1400, ms/4, func(sent int) {
		if sent == exemptAt {
			h.rewrite(file, settings+"exempt = ['"+lab.Server4.String()+"']")
			h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
		}
	})
	// Those from before stay in order, and so do those from after.
	slices.SortStableFunc(arrived, func(a, b int) int { return a/exemptAt - b/exemptAt })
	expectInOrder(t, count, arrived)
}
