package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"aqmd/internal/sim/callmodel"
	"aqmd/packet"
	"aqmd/units"
)

// CallPlan describes a video call in one direction.
type CallPlan struct {
	Direction packet.Direction
	// From is the home's end. Nil means the first client.
	From *Host
	// To is the server's address. Zero means Server4.
	To netip.Addr
	// Rate is what it starts at, and never exceeds.
	Rate units.Rate
	// Stubborn keeps the rate whatever is reported.
	Stubborn bool
	// Wrap, if set, puts something in front of each datagram, as a relay does.
	Wrap func([]byte) []byte
}

// Call is a running call: RTP, with the rate control of callmodel.
type Call struct {
	plan             CallPlan
	sender, receiver *net.UDPConn
	began            time.Time
	ended            chan struct{}
	done             sync.WaitGroup

	mu       sync.Mutex
	rate     units.Rate
	arrivals []arrival
}

// arrival is a packet that the receiver has had.
type arrival struct {
	number uint32
	delay  time.Duration
}

// StartCall starts a call, which ends with Stop.
func (n *Network) StartCall(plan CallPlan) (*Call, error) {
	if plan.Wrap == nil {
		plan.Wrap = func(datagram []byte) []byte { return datagram }
	}
	near, far, err := n.connectUDP(cmp.Or(plan.From, n.Client.Host), cmp.Or(plan.To, Server4))
	if err != nil {
		return nil, err
	}
	c := &Call{plan: plan, sender: near, receiver: far, began: time.Now(), ended: make(chan struct{}), rate: plan.Rate}
	if plan.Direction == packet.Download {
		c.sender, c.receiver = far, near
	}
	if err := stampArrivals(c.receiver); err != nil {
		return nil, errors.Join(err, near.Close(), far.Close())
	}
	c.done.Go(c.send)
	c.done.Go(c.receive)
	c.done.Go(c.report)
	c.done.Go(c.adapt)
	return c, nil
}

// sleepUntil returns false once the call has ended.
func (c *Call) sleepUntil(t time.Time) bool {
	select {
	case <-c.ended:
		return false
	case <-time.After(time.Until(t)):
		return time.Since(c.began) < longestLoad
	}
}

// What the model's ends tell each other is at the end of a datagram, where it is found whatever is in front.
const trailerLen = 12

func (c *Call) send() {
	const version, payloadType, source, ticksPerSecond = 0x80, 96, 7, 90_000
	be := binary.BigEndian
	var number uint32
	var owed units.Bytes
	for due := time.Now(); c.sleepUntil(due); due = due.Add(callmodel.PictureEvery) {
		if time.Since(due) > callmodel.PictureEvery {
			due = time.Now() // a camera does not make up for the time that the machine stood still
		}
		c.mu.Lock()
		rate := c.rate
		c.mu.Unlock()
		header := be.AppendUint32([]byte{version, payloadType, 0, 0}, uint32(due.Sub(c.began).Seconds()*ticksPerSecond))
		header = be.AppendUint32(header, source)
		owed += rate.BytesIn(callmodel.PictureEvery)
		for at := due; owed >= callmodel.MediaSize && c.sleepUntil(at); at = at.Add(callmodel.Gap(rate)) {
			owed -= callmodel.MediaSize
			number++
			datagram := make([]byte, callmodel.MediaSize-trailerLen, callmodel.MediaSize)
			copy(datagram, header)
			be.PutUint16(datagram[2:], uint16(number))
			datagram = be.AppendUint64(be.AppendUint32(datagram, number), uint64(time.Since(c.began)))
			_, _ = c.sender.Write(c.plan.Wrap(datagram)) // a failure shows as a loss
		}
	}
}

// readTrailers hands over the trailer of each datagram, until the socket is closed.
func readTrailers(conn *net.UDPConn, take func(trailer []byte, arrived time.Time)) {
	buf := make([]byte, 2*callmodel.MediaSize)
	control := make([]byte, stampLen)
	for {
		n, controlLen, _, _, err := conn.ReadMsgUDPAddrPort(buf, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && n >= trailerLen {
			take(buf[n-trailerLen:n], arrivalTime(control[:controlLen]))
		}
	}
}

func (c *Call) receive() {
	readTrailers(c.receiver, func(trailer []byte, arrived time.Time) {
		sent := time.Duration(binary.BigEndian.Uint64(trailer[4:]))
		a := arrival{number: binary.BigEndian.Uint32(trailer), delay: arrived.Sub(c.began) - sent}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.arrivals = append(c.arrivals, a)
	})
}

// report tells the sender in RTCP whether the path is congested.
func (c *Call) report() {
	const version, receiverReport, words, source = 0x80, 201, 4, 8
	shortest := longestLoad
	for meter := c.Meter(); c.sleepUntil(time.Now().Add(callmodel.ReportEvery)); meter = c.Meter() {
		q := meter()
		if q.Rate == 0 {
			continue
		}
		shortest = min(shortest, q.Shortest)
		datagram := append([]byte{version, receiverReport, 0, words, 0, 0, 0, source}, make([]byte, trailerLen)...)
		if callmodel.Congested(q.Lost, q.Shortest-shortest) {
			datagram[len(datagram)-1] = 1
		}
		_, _ = c.receiver.Write(c.plan.Wrap(datagram)) // the next report makes up for a failure
	}
}

func (c *Call) adapt() {
	readTrailers(c.sender, func(trailer []byte, _ time.Time) {
		congested := trailer[trailerLen-1] != 0 && !c.plan.Stubborn
		c.mu.Lock()
		defer c.mu.Unlock()
		c.rate = callmodel.Adapt(c.rate, c.plan.Rate, congested)
	})
}

// Quality is what a call's receiver has had over some time.
type Quality struct {
	Rate units.Rate
	// Lost is the share of the packets that never came, and Reordered counts those that came after a later one.
	Lost      float64
	Reordered int
	// These are one-way delays.
	Shortest, Median, P95, P99 time.Duration
}

// Meter starts to measure. The function that it returns gives the quality since then.
func (c *Call) Meter() func() Quality {
	c.mu.Lock()
	defer c.mu.Unlock()
	start, first := time.Now(), len(c.arrivals)
	return func() Quality {
		c.mu.Lock()
		defer c.mu.Unlock()
		if first == len(c.arrivals) {
			return Quality{}
		}
		before := c.arrivals[first].number - 1
		if first > 0 {
			before = c.arrivals[first-1].number
		}
		return qualityOf(c.arrivals[first:], before, time.Since(start))
	}
}

// qualityOf judges the arrivals that followed the packet with the number before.
func qualityOf(arrivals []arrival, before uint32, elapsed time.Duration) Quality {
	q := Quality{Rate: units.RateOf(callmodel.MediaSize*units.Bytes(len(arrivals)), elapsed)}
	var delays []time.Duration
	highest := before
	for _, a := range arrivals {
		if a.number < highest {
			q.Reordered++
		}
		highest = max(highest, a.number)
		delays = append(delays, a.delay)
	}
	q.Lost = max(1-float64(len(arrivals))/float64(max(highest-before, 1)), 0)
	q.Shortest, q.Median = units.Percentile(delays, 0), units.Percentile(delays, 0.5)
	q.P95, q.P99 = units.Percentile(delays, 0.95), units.Percentile(delays, 0.99)
	return q
}

// Stop ends the call.
func (c *Call) Stop() {
	close(c.ended)
	_ = c.sender.Close() // closing only ends the goroutines
	_ = c.receiver.Close()
	c.done.Wait()
}
