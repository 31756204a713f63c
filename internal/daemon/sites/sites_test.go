package sites

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gopacket/gopacket/layers"

	"aqmd/internal/detour"
	"aqmd/internal/lab/packettest"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/units"
)

var request = packettest.Frame{Link: packet.RawIP, TCP: &layers.TCP{ACK: true}, Payload: []byte("GET / HTTP/1.1\r\nHost: a.example\r\n\r\n")}.Bytes()

// flood is a source that never runs dry. Each greeting takes a millisecond.
type flood struct {
	given, opened, closed atomic.Int64
}

func (f *flood) Wait(ctx context.Context) error { return ctx.Err() }
func (f *flood) Worn() bool                     { return f.given.Load() >= 1000*f.opened.Load() }

func (f *flood) Next() (detour.Greeting, bool) {
	time.Sleep(time.Millisecond)
	f.given.Add(1)
	return detour.Greeting{Direction: packet.Upload, Packet: request}, true
}

func (f *flood) Close() error {
	f.closed.Add(1)
	return nil
}

func TestAFloodGetsAFifthOfTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var source flood
		var found atomic.Int64
		booted := time.Now().Add(-time.Hour)
		finder := Finder{
			Open:  func() (Source, error) { source.opened.Add(1); return &source, nil },
			Now:   func() units.Time { return units.Time(time.Since(booted)) },
			Found: func(packet.Key, *names.Site) { found.Add(1) },
			Log:   slog.New(slog.DiscardHandler),
		}
		if err := finder.Switch(true); err != nil {
			t.Fatal(err)
		}
		time.Sleep(20 * time.Second)
		if err := finder.Switch(false); err != nil {
			t.Fatal(err)
		}
		if n := found.Load(); n < 4000 || n > 4300 {
			t.Errorf("it worked for %d ms of 20 s", n)
		}
		if opened := source.opened.Load(); opened != 5 || source.closed.Load() != opened {
			t.Errorf("it opened %d sources and closed %d", opened, source.closed.Load())
		}
		var h packet.Headers
		h.Parse(packet.RawIP, request)
		if site, on := finder.SiteOf(h.Key); site != nil || on {
			t.Error("it keeps a name after it is turned off")
		}
	})
}
