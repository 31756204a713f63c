package inside

import (
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aqmd/internal/lab/packettest"
	"aqmd/internal/traffic/call"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

func rtpFrom(port uint16, n int) packettest.Frame {
	return packettest.Frame{Link: packet.RawIP, Src: netip.AddrPortFrom(public, port), Payload: packettest.RTP(7, n, 100)}
}

// pass sends a frame through an empty queue, and reports whether it counted as a call's.
func (r *rig) pass(frame packettest.Frame, wait time.Duration) (isCall bool) {
	r.now = r.now.Add(20 * time.Millisecond)
	p := r.locate(frame.Bytes())
	p.Enqueued = r.now
	r.Sent(p, r.now.Add(wait))
	defer r.pool.Release(p)
	r.answerAll()
	return p.Frame.Call
}

func TestACallIsListedFromWhenItIsFoundUntilItLapses(t *testing.T) {
	r := newRig()
	r.CallLate = 40 * time.Millisecond
	for range 2 {
		for n := range 10 {
			if isCall := r.pass(rtpFrom(1, 1000+n), time.Duration(n)*5*time.Millisecond); isCall != (n >= 4) {
				t.Errorf("packet %d counts as a call's: %v", n, isCall)
			}
		}
		want := Fate{Sent: 6000, SentPackets: 6, Late: 2, Waited: 195 * time.Millisecond}
		calls := r.Calls(r.now)
		for _, c := range calls {
			if c.Fate != want || c.Inside.Addr.IP() != tablet || !c.HasMedia {
				t.Errorf("the call is %+v", c)
			}
		}
		r.now = r.now.Add(call.Lapse)
		if len(calls) != 1 || len(r.Calls(r.now)) != 0 {
			t.Errorf("%d calls were listed, and then %d", len(calls), len(r.Calls(r.now)))
		}
	}
}

func TestMulticastTVIsNoCall(t *testing.T) {
	r := newRig()
	for n := range 20 {
		frame := rtpFrom(1, n)
		frame.Dst = netip.MustParseAddrPort("239.1.1.1:5000")
		if r.pass(frame, 0) {
			t.Fatal("it counts as one")
		}
	}
}

func TestCallsBeyondTheListStillGoFirst(t *testing.T) {
	r := newRig()
	for port := range uint16(2 * mostListedCalls) {
		for n := range 5 {
			r.now = r.now.Add(-19 * time.Millisecond)
			if isCall := r.pass(rtpFrom(port+1, n), 0); isCall != (n == 4) {
				t.Fatalf("packet %d of call %d counts as a call's: %v", n, port, isCall)
			}
		}
	}
	if listed := len(r.Calls(r.now)); listed != mostListedCalls {
		t.Errorf("%d calls are listed", listed)
	}
}

// The flow is faster than the link, so it has a backlog whenever it changes.
func TestAFlowKeepsItsOrderAsItBecomesACallOrChangesItsMark(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		spec, err := qdisc.Parse(rapid.SampledFrom([]string{"cake", "fq_codel", "pfifo"}).Draw(t, "qdisc"))
		if err != nil {
			t.Fatal(err)
		}
		if rapid.Bool().Draw(t, "host queues") {
			spec = spec.WithHostQueues()
		}
		hasClass := rapid.Bool().Draw(t, "class")
		if hasClass {
			spec = spec.WithClasses([]qdisc.Class{{Name: "a", Match: qdisc.Match{DSCPs: []packet.DSCP{46}}, Priority: qdisc.High, Qdisc: spec}})
		}
		r := newRig()
		queue := qdisc.New(spec.WithCallsFirst(), qdisc.Env{Dropped: func(p *packet.Packet, _ qdisc.Reason) { r.pool.Release(p) }}, r.now)
		callFrom := rapid.IntRange(0, 300).Draw(t, "start of the call")
		marks := rapid.SliceOfN(rapid.SampledFrom([]packet.DSCP{0, 8, 46}), 4, 4).Draw(t, "marks")
		var last units.Time
		var wasCall bool
		for n := range 400 {
			r.now = r.now.Add(time.Millisecond)
			packets := r.pool.Take(copy(r.pool.Buffer(), rtpFrom(1, max(n, callFrom)).Bytes()), packet.RawIP, false)
			f := packets.Head().Frame
			f.Metadata.UploadDSCP = marks[n/100]
			r.Locate(f, r.pool.Hasher(), r.now)
			packets.Remark(f.Metadata.UploadDSCP)
			wasCall = f.Call
			queue.Enqueue(packets.Pop(), r.now)
			if n%3 == 0 {
				continue
			}
			if p := queue.Dequeue(r.now); p != nil {
				if p.Enqueued < last {
					t.Fatalf("the packet of %v left after that of %v", p.Enqueued, last)
				}
				last = p.Enqueued
				r.pool.Release(p)
			}
		}
		overtaken := queue.Counters().Dropped[qdisc.AfterDequeue][qdisc.Overtaken].Packets
		if !wasCall || overtaken > 0 && spec.HostQueues() && !hasClass {
			t.Fatalf("it became a call: %v; %d packets were lost by moving", wasCall, overtaken)
		}
	})
}
