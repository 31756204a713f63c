// Package sites finds the names of the home's connections, beside the packet path and with a bounded share of a CPU.
package sites

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"aqmd/internal/detour"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// workDivisor holds the reading to a fifth of the time, once it has used up workBurst.
	workDivisor = 5
	workBurst   = 200 * time.Millisecond
	// batch is how many greetings are read before others get a turn at the lock.
	batch = 32
	// gather is the pause after the greetings have run out. It saves a wake-up for each one of a burst.
	gather = time.Millisecond
)

// Source has the packets that may tell names. detour.Greetings describes the methods.
type Source interface {
	Wait(context.Context) error
	Next() (detour.Greeting, bool)
	Worn() bool
	Close() error
}

// Finder reads names while it is on. Its exported fields must be set before its first use.
type Finder struct {
	Open func() (Source, error)
	Now  func() units.Time
	// Found is told of each name that a connection states, with the key of its uploads. It must not block.
	Found func(packet.Key, *names.Site)
	Log   *slog.Logger

	// These belong to the caller of Switch. stop is nil while the finder is off.
	stop    context.CancelFunc
	reading sync.WaitGroup

	// mu guards the fields below. The source and the reader are nil while the finder is off.
	mu     sync.Mutex
	source Source
	reader *names.Reader
	// restUntil is when the work so far has been paid for.
	restUntil units.Time
}

// Switch turns the finder on or off, unless it is so already. Turned off, it forgets all names.
// It must not be called from two goroutines at once.
func (f *Finder) Switch(on bool) error {
	if on == (f.stop != nil) {
		return nil
	}
	if !on {
		f.stop()
		f.reading.Wait()
		f.stop = nil
		return nil
	}
	source, err := f.Open()
	if err != nil {
		return fmt.Errorf("read the names of sites: %w", err)
	}
	f.use(source, names.NewReader())
	var ctx context.Context
	ctx, f.stop = context.WithCancel(context.Background())
	f.reading.Go(func() { f.run(ctx, source) })
	return nil
}

func (f *Finder) use(source Source, reader *names.Reader) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.source, f.reader = source, reader
}

// run reads until ctx ends, and takes a new source whenever one is worn.
func (f *Finder) run(ctx context.Context, source Source) {
	reader := f.reader
	for {
		err := f.readUntilWorn(ctx, source)
		f.use(nil, nil)
		_ = source.Close() // nothing depends on it any more
		if err == nil {
			source, err = f.Open()
		}
		if err != nil {
			if ctx.Err() == nil {
				f.Log.Error("cannot read the names of sites, so domains and apps match no new connection until aqmd restarts", "error", err)
			}
			return
		}
		f.use(source, reader)
	}
}

func (f *Finder) readUntilWorn(ctx context.Context, source Source) error {
	for {
		if err := source.Wait(ctx); err != nil {
			return err
		}
		f.mu.Lock()
		pause := f.readBatch()
		worn := source.Worn()
		f.mu.Unlock()
		if worn {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

// readBatch returns how long to pause before the next. The caller holds the lock.
func (f *Finder) readBatch() time.Duration {
	start := f.Now()
	if start < f.restUntil {
		return f.restUntil.Sub(start)
	}
	pause := time.Duration(0)
	for range batch {
		greeting, found := f.source.Next()
		if !found {
			pause = gather
			break
		}
		f.read(start, greeting)
	}
	f.restUntil = max(f.restUntil, start.Add(-workDivisor*workBurst)).Add(workDivisor * f.Now().Sub(start))
	return pause
}

func (f *Finder) read(now units.Time, greeting detour.Greeting) {
	var h packet.Headers
	h.Parse(packet.RawIP, greeting.Packet)
	if greeting.Direction == packet.Download {
		f.reader.ObserveDownload(now, &h, greeting.Packet)
	} else if site := f.reader.ObserveUpload(now, &h, greeting.Packet); site != nil {
		f.Found(h.Key, site)
	}
}

// SiteOf returns the site of the connection whose uploads have the key, or nil, and whether the finder is on.
// It may be called at any time.
func (f *Finder) SiteOf(key packet.Key) (site *names.Site, on bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.source == nil {
		return nil, false
	}
	f.readBatch() // the answer that gave the address may have come only just now
	return f.reader.SiteOf(f.Now(), key), true
}
