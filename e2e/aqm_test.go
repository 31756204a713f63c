package e2e

import (
	"fmt"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/units"
)

func TestEachAQMHoldsDelayAndGoodput(t *testing.T) {
	t.Parallel()
	for _, words := range []string{"red", "ared", "codel ecn", "pie"} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.shape("--upload", "20mbit", "--download", "20mbit", "--delay", "10ms", "--qdisc", words)
			load := h.load(lab.Flows{Count: 4})
			time.Sleep(4 * time.Second)
			pings, goodput := h.observe(6*time.Second, load)
			added := pings.Percentile(0.5) - 20*ms
			measured(t, fmt.Sprint(goodput[0], " with ", units.Delay(added), " added")).
				sound(goodput[0] >= 14*units.Mbit && added <= 50*ms).
				mark(goodput[0] >= 17*units.Mbit && added <= 40*ms)
		})
	}
}

func TestTCPSlowsDownOnMarks(t *testing.T) {
	t.Parallel()
	for _, words := range []string{"red ecn", "ared ecn", "codel ecn", "pie ecn"} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			check(t, h.Client.Sysctl("net/ipv4/tcp_ecn=1"))
			d := h.shape("--upload", "20mbit", "--download", "20mbit", "--delay", "10ms", "--qdisc", words)
			load := h.load(lab.Flows{Count: 4})
			time.Sleep(4 * time.Second)
			marksBefore := scrapeOf(t, d).sum("aqmd_marked_packets_total")
			sentBefore, repeatedBefore, err := load.Segments()
			check(t, err)
			pings, goodput := h.observe(4*time.Second, load)
			sent, repeated, err := load.Segments()
			check(t, err)
			sent, repeated = sent-sentBefore, repeated-repeatedBefore
			marks, added := scrapeOf(t, d).sum("aqmd_marked_packets_total")-marksBefore, pings.Percentile(0.5)-20*ms
			measured(t, fmt.Sprint(goodput[0], " with ", units.Delay(added), " added")).
				sound(goodput[0] >= 14*units.Mbit && added <= 50*ms).
				mark(goodput[0] >= 17*units.Mbit && added <= 40*ms)
			measured(t, fmt.Sprintf("%.0f marks, %d of %d segments repeated", marks, repeated, sent)).
				sound(marks > 0 && repeated <= sent/20).
				mark(marks >= 10 && repeated <= sent/1000)
		})
	}
}
