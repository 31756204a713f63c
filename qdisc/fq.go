package qdisc

import (
	"aqmd/packet"
	"aqmd/units"
)

// The flow scheduler of RFC 8290, for fq_codel and fq_pie.

// fqParams is the words that fq_codel and fq_pie share.
type fqParams struct {
	limit       Packets
	flows       int64
	quantum     Bytes // 0 for the MTU
	memoryLimit Bytes
}

const (
	// leastQuantum is the size to which Linux raises a smaller quantum.
	leastQuantum Bytes = 256
	// largestQuantum is the size above which Linux refuses a quantum.
	largestQuantum = units.MiB
)

// defaultFQParams returns Linux's defaults.
func defaultFQParams() fqParams {
	return fqParams{limit: 10240, flows: 1024, memoryLimit: 32 * units.MiB}
}

func (f *fqParams) words() []word {
	return []word{
		nonZero("limit", "10240", &f.limit, packetCount),
		nonZero("flows", "1024", &f.flows, integer[int64](0, 65536, "")),
	}
}

func (f *fqParams) quantumOn(line Line) Bytes {
	if f.quantum == 0 {
		return max(line.MTU, leastQuantum)
	}
	return max(f.quantum, leastQuantum)
}

func (f *fqParams) describeFlows(line Line, out *phrase) {
	out.count("limit", int64(f.limit))
	out.count("flows", f.flows)
	out.count("quantum", int64(f.quantumOn(line)))
	out.size("memory_limit", f.memoryLimit)
}

func (f *fqParams) capacity(line Line) Bytes { return min(f.limit.memory(line), f.memoryLimit) }

// fq serves flows in turn, a quantum each, and first those that have just begun.
type fq[S comparable] struct {
	flowStore[S]
	table    flowTable[S]
	new, old bucketList[S]
	quantum  Bytes
	q        *Queue
}

func newFQ[S comparable](params *fqParams, q *Queue) fq[S] {
	return fq[S]{
		flowStore: flowStore[S]{spareSets: q.spareSets}, table: flowTable[S]{slots: int(params.flows)},
		quantum: params.quantumOn(q.env.Line), q: q,
	}
}

func (f *fq[S]) find(p *packet.Packet) (*bucket[S], claim) {
	b, claim := f.table.find(p.Frame.Hashes.Flow, p, &f.flowStore)
	if claim == shared {
		f.q.events[hashCollision]++
	}
	return b, claim
}

func (f *fq[S]) store(b *bucket[S], p *packet.Packet) {
	f.touch(b)
	b.push(p, &f.occupancy)
	if !b.isBusy() {
		b.setBusy(true)
		b.deficit = f.quantum
		f.new.push(b)
		f.q.events[newFlow]++
	}
}

func (f *fq[S]) firstList() *bucketList[S] {
	if f.new.head != nil {
		return &f.new
	}
	return &f.old
}

// turn returns the bucket whose turn it is, or nil. If it has nothing to send, call spent.
func (f *fq[S]) turn() *bucket[S] {
	for {
		list := f.firstList()
		b := list.head
		if b == nil || b.deficit > 0 {
			return b
		}
		b.deficit += f.quantum
		list.remove(b)
		f.old.push(b)
	}
}

// spent ends the turn of a bucket that had nothing to send.
func (f *fq[S]) spent(b *bucket[S]) {
	list := f.firstList()
	list.remove(b)
	// Going round once more keeps a flow from always counting as new.
	if list == &f.new && f.old.head != nil {
		f.old.push(b)
	} else {
		b.setBusy(false)
	}
}

func (f *fq[S]) reportFlows(memoryLimit Bytes, stats *Stats) {
	stats.set(NewFlows, float64(f.new.length))
	stats.set(OldFlows, float64(f.old.length))
	stats.set(MemoryUsed, float64(f.memory))
	stats.set(MemoryLimit, float64(memoryLimit))
}
