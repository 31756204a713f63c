package detour

import (
	"bytes"
	"testing"
	"time"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
	"aqmd/units"
)

// permitted returns a port that has given a generous permit.
func permitted(t *testing.T) (testPort, packet.Permit) {
	t.Helper()
	port := newTestPort(t, packet.Ethernet, packet.Upload, nil)
	terms := packet.Permit{Until: units.Never, Rate: units.Unlimited}
	port.Permit(terms)
	return port, terms
}

func TestAFrameTakesTheShortcutOnlyOnItsTerms(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Port, *packet.Permit, *skbContext)
		taken  bool
	}{
		"permitted":           {func(*Port, *packet.Permit, *skbContext) {}, true},
		"the permit is over":  {func(_ *Port, p *packet.Permit, _ *skbContext) { p.Until = 1 }, false},
		"the link is busy":    {func(_ *Port, p *packet.Permit, _ *skbContext) { p.FreeAt = units.Never }, false},
		"a frame is unread":   {func(p *Port, _ *packet.Permit, _ *skbContext) { p.gaps.highest-- }, false},
		"pieces may follow":   {func(p *Port, _ *packet.Permit, _ *skbContext) { p.gaps.cut = true }, false},
		"a frame is not back": {func(p *Port, _ *packet.Permit, _ *skbContext) { p.counters.written[0].Add(1) }, false},
		"a budget":            {func(p *Port, _ *packet.Permit, _ *skbContext) { p.SetBudget(2) }, false},
		"packet steering":     {func(p *Port, _ *packet.Permit, _ *skbContext) { p.shared.Steered.Store(1) }, false},
		"too slow to reckon":  {func(_ *Port, p *packet.Permit, _ *skbContext) { p.Rate = units.MinRate }, false},
		"a large frame":       {func(_ *Port, _ *packet.Permit, s *skbContext) { s.SegmentSize = 500 }, false},
	} {
		port, terms := permitted(t)
		context := skbContext{Mark: 7, Priority: 6, CameInBy: 9}
		c.change(port.Port, &terms, &context)
		port.Permit(terms)
		before := kernelNow(t)
		verdict, _, _ := run(t, port.divert, testFrame, context)
		r := port.Receipt()
		receipted := r != nil
		if (verdict == actContinue) != c.taken || (verdict == actRedirect) == c.taken || receipted != c.taken {
			t.Errorf("%s: verdict %d, receipt %v", name, verdict, receipted)
		}
		if !receipted {
			continue
		}
		right := int(r.Len) == len(testFrame) && bytes.Equal(r.Start, testFrame[:bpf.ReceiptBytes]) && r.Metadata == packet.Metadata{Mark: 7, Priority: 6}
		if !right || r.Time < before || r.Time > kernelNow(t) {
			t.Errorf("%s: the receipt is %+v", name, r)
		}
	}
}

// shortcutsIn returns how many of a burst of frames take the shortcut. It fails if one does so after another has not.
func shortcutsIn(t *testing.T, port testPort, burst int) (taken int) {
	t.Helper()
	for i := range burst {
		verdict, _, err := port.divert.Test(testFrame)
		must(t, err)
		if int32(verdict) != actContinue {
			continue
		}
		if taken != i {
			t.Fatalf("frame %d has overtaken frame %d", i, taken)
		}
		taken++
	}
	return taken
}

func TestTheShortcutSpendsTheBucketsTokens(t *testing.T) {
	// A byte takes 100 µs, so the time that the test takes earns next to nothing.
	const rate, credit = 80 * units.Kbit, 4 * time.Second
	for _, c := range []struct {
		overhead, least packet.Bytes
		want            int
	}{{0, 0, 39}, {2000, 0, 14}, {0, 9000, 5}} {
		port, terms := permitted(t)
		terms.Rate, terms.Credit, terms.Overhead, terms.Least = rate, credit, c.overhead, c.least
		port.Permit(terms)
		if got := shortcutsIn(t, port, 60); got != c.want {
			t.Errorf("%+v: %d frames took the shortcut", c, got)
		}
	}
}

func TestTheShortcutClosesWhenItsReceiptsAreNotTaken(t *testing.T) {
	port, terms := permitted(t)
	if got := shortcutsIn(t, port, bpf.ReceiptSlots+5); got != bpf.ReceiptSlots {
		t.Fatalf("%d frames took the shortcut", got)
	}
	for range 3 {
		port.Receipt()
	}
	port.gaps.highest += 5
	port.Permit(terms)
	if got := shortcutsIn(t, port, 10); got != 3 {
		t.Errorf("%d frames took the shortcut with three free slots", got)
	}
}

func TestAFrameThatNeverReturnsClosesTheShortcutOnlyForAWhile(t *testing.T) {
	port, terms := permitted(t)
	port.counters.written[0].Add(1)
	port.Permit(terms)
	time.Sleep(longestReturn + time.Millisecond)
	port.Permit(terms)
	if got := shortcutsIn(t, port, 3); got != 3 {
		t.Errorf("%d frames took the shortcut", got)
	}
}
