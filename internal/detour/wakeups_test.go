package detour

import (
	"testing"

	"golang.org/x/sys/unix"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

func TestOnlyASmallFrameWakesAPortThatWatchesForOne(t *testing.T) {
	port := newTestPort(t, packet.Ethernet, packet.Download, nil)
	small := packettest.Frame{Payload: make([]byte, 100)}.Bytes()
	fd, _ := port.WatchSmall()
	expect := func(after string, frame []byte, want bool) {
		t.Helper()
		run(t, port.divert, frame, skbContext{})
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		must(t, err)
		if woken := ready == 1; woken != want {
			t.Errorf("after %s the port is woken: %v", after, woken)
		}
	}
	expect("a large frame", testFrame, false)
	expect("a small frame", small, true)
	if _, ok := port.WatchSmall(); ok {
		t.Error("it would sleep although a small frame waits")
	}
	if !port.TakeSmall() || port.TakeSmall() {
		t.Error("the small frame is not reported exactly once")
	}
	expect("the end of the watch", small, false)
	port.TakeSmall()
	// The ring is used many times over.
	for range 10_000 {
		if _, ok := port.WatchSmall(); !ok || t.Failed() {
			t.Fatal("it cannot watch again")
		}
		expect("a further small frame", small, true)
		port.TakeSmall()
		port.shared.Consumed.Store(port.shared.Latest.Load())
	}
}
