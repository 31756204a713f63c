package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// The model of a video call. Like a real one it is RTP, sends each picture as a burst, and lowers its
// rate when the receiver reports loss or a queue. It is simpler than any real one's control.
const (
	pictureEvery = time.Second / 30
	// pacingFactor is how many times its mean rate a picture is sent at, as in WebRTC.
	pacingFactor = 2.5
	mediaSize    = 1200
	reportEvery  = 100 * time.Millisecond

	slowestCall = 100 * units.Kbit
	// A report of more loss than toleratedLoss, or of a queue beyond toleratedQueue, cuts the rate by backOff.
	toleratedLoss  = 0.02
	toleratedQueue = 30 * time.Millisecond
	backOff        = 0.85
	// Any other report raises it by speedUp, which is about a tenth in a second.
	speedUp = 1.01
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

// Call is a running call.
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
	for due := time.Now(); c.sleepUntil(due); due = due.Add(pictureEvery) {
		if time.Since(due) > pictureEvery {
			due = time.Now() // a camera does not make up for the time that the machine stood still
		}
		c.mu.Lock()
		rate := c.rate
		c.mu.Unlock()
		header := be.AppendUint32([]byte{version, payloadType, 0, 0}, uint32(due.Sub(c.began).Seconds()*ticksPerSecond))
		header = be.AppendUint32(header, source)
		owed += rate.BytesIn(pictureEvery)
		for at := due; owed >= mediaSize && c.sleepUntil(at); at = at.Add(rate.Scale(pacingFactor).TimeFor(mediaSize)) {
			owed -= mediaSize
			number++
			datagram := make([]byte, mediaSize-trailerLen, mediaSize)
			copy(datagram, header)
			be.PutUint16(datagram[2:], uint16(number))
			datagram = be.AppendUint64(be.AppendUint32(datagram, number), uint64(time.Since(c.began)))
			_, _ = c.sender.Write(c.plan.Wrap(datagram)) // a failure shows as a loss
		}
	}
}

// readTrailers hands over the trailer of each datagram, until the socket is closed.
func readTrailers(conn *net.UDPConn, take func(trailer []byte)) {
	buf := make([]byte, 2*mediaSize)
	for {
		n, err := conn.Read(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && n >= trailerLen {
			take(buf[n-trailerLen : n])
		}
	}
}

func (c *Call) receive() {
	readTrailers(c.receiver, func(trailer []byte) {
		sent := time.Duration(binary.BigEndian.Uint64(trailer[4:]))
		a := arrival{number: binary.BigEndian.Uint32(trailer), delay: time.Since(c.began) - sent}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.arrivals = append(c.arrivals, a)
	})
}

// report tells the sender in RTCP whether the path is congested.
func (c *Call) report() {
	const version, receiverReport, words, source = 0x80, 201, 4, 8
	shortest := longestLoad
	for meter := c.Meter(); c.sleepUntil(time.Now().Add(reportEvery)); meter = c.Meter() {
		q := meter()
		if q.Rate == 0 {
			continue
		}
		shortest = min(shortest, q.Shortest)
		datagram := append([]byte{version, receiverReport, 0, words, 0, 0, 0, source}, make([]byte, trailerLen)...)
		if q.Lost > toleratedLoss || q.Shortest-shortest > toleratedQueue {
			datagram[len(datagram)-1] = 1
		}
		_, _ = c.receiver.Write(c.plan.Wrap(datagram)) // the next report makes up for a failure
	}
}

func (c *Call) adapt() {
	readTrailers(c.sender, func(trailer []byte) {
		change := speedUp
		if trailer[trailerLen-1] != 0 && !c.plan.Stubborn {
			change = backOff
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.rate = min(max(c.rate.Scale(change), slowestCall), c.plan.Rate)
	})
}

// Quality is what a call's receiver has had over some time.
type Quality struct {
	Rate units.Rate
	// Lost is the share of the packets that never came, and Reordered counts those that came after a later one.
	Lost      float64
	Reordered int
	// These are one-way delays.
	Shortest, P95 time.Duration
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
	q := Quality{Rate: units.RateOf(mediaSize*units.Bytes(len(arrivals)), elapsed)}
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
	q.Shortest, q.P95 = units.Percentile(delays, 0), units.Percentile(delays, 0.95)
	return q
}

// Stop ends the call.
func (c *Call) Stop() {
	close(c.ended)
	_ = c.sender.Close() // closing only ends the goroutines
	_ = c.receiver.Close()
	c.done.Wait()
}
