package main

import (
	"fmt"
	"time"

	"aqmd/units"
)

// testCase is some flows through one discipline.
type testCase struct {
	qdisc string
	rate  units.Rate
	rtt   time.Duration
	flows int
	tcp   string
	ecn   bool
}

const ms = time.Millisecond

// quantum is Linux's default on Ethernet. It is spelt out, since the simulator's link has no header and so a default of 1500.
const quantum = " quantum 1514"

// averagePacket is RED's avpkt, in bytes.
const averagePacket = 1000

func cases() []testCase { return append(grid(), others()...) }

// grid is every combination of five disciplines, three rates, three round trips and three numbers of CUBIC flows.
// At the highest rate, which is slow to emulate, each discipline meets each round trip and each number only once.
func grid() (all []testCase) {
	const highest = 50 * units.Mbit
	for _, rate := range []units.Rate{5 * units.Mbit, 20 * units.Mbit, highest} {
		for q, qdisc := range []string{red(rate), red(rate) + " adaptive", "codel", "pie", "fq_codel" + quantum} {
			for r, rtt := range []time.Duration{10 * ms, 20 * ms, 80 * ms} {
				for f, flows := range []int{1, 4, 16} {
					if rate == highest && (q+r+f)%3 != 0 {
						continue
					}
					all = append(all, testCase{qdisc: qdisc, rate: rate, rtt: rtt, flows: flows, tcp: "cubic"})
				}
			}
		}
	}
	return all
}

// others lie between the grid's points, with Reno, ECN and further disciplines.
func others() (all []testCase) {
	const rate, rtt = 10 * units.Mbit, 40 * ms
	for _, flows := range []int{2, 8} {
		for _, qdisc := range []string{"pfifo limit 100", "fq_pie" + quantum, "cake"} {
			all = append(all, testCase{qdisc: qdisc, rate: rate, rtt: rtt, flows: flows, tcp: "cubic"})
		}
		for _, qdisc := range []string{red(rate), "codel", "pie"} {
			all = append(all,
				testCase{qdisc: qdisc, rate: rate, rtt: rtt, flows: flows, tcp: "reno"},
				testCase{qdisc: qdisc + " ecn", rate: rate, rtt: rtt, flows: flows, tcp: "cubic", ecn: true})
		}
	}
	return all
}

// red returns RED with thresholds of 12 and 36 ms, and a burst a little above the one that tc's manual advises.
func red(rate units.Rate) string {
	least := int64(rate.BytesIn(12 * ms))
	most := 3 * least
	burst := (2*least+most)/(3*averagePacket) + 5
	return fmt.Sprintf("red limit %d min %d max %d avpkt %d burst %d bandwidth %s",
		int64(rate.BytesIn(160*ms)), least, most, averagePacket, burst, rate.Word())
}
