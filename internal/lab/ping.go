package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"aqmd/units"
)

// Ping is one echo request.
type Ping struct {
	Sent time.Time
	// RTT is 0 if no answer has come.
	RTT time.Duration
}

// Pings is a series, in the order sent.
type Pings []Ping

// Percentile returns the round trip that the share q of the answered pings stayed within.
func (ps Pings) Percentile(q float64) time.Duration {
	var answered []time.Duration
	for _, p := range ps {
		if p.RTT != 0 {
			answered = append(answered, p.RTT)
		}
	}
	return units.Percentile(answered, q)
}

// Lost returns how many had no answer.
func (ps Pings) Lost() (lost int) {
	for _, p := range ps {
		if p.RTT == 0 {
			lost++
		}
	}
	return lost
}

// LongestGap returns the longest time between two answers.
func (ps Pings) LongestGap() (longest time.Duration) {
	var answers []time.Time
	for _, p := range ps {
		if p.RTT != 0 {
			answers = append(answers, p.Sent.Add(p.RTT))
		}
	}
	slices.SortFunc(answers, time.Time.Compare)
	for i := 1; i < len(answers); i++ {
		longest = max(longest, answers[i].Sub(answers[i-1]))
	}
	return longest
}

// Between returns those sent from start until before end.
func (ps Pings) Between(start, end time.Time) (within Pings) {
	for _, p := range ps {
		if !p.Sent.Before(start) && p.Sent.Before(end) {
			within = append(within, p)
		}
	}
	return within
}

// Pinger sends ICMP echo requests. The far kernel answers them and the near
// one stamps the answers, so a busy test process does not add to the times.
type Pinger struct {
	conn               *net.IPConn
	id                 int
	kind               pingKind
	stop               chan struct{}
	sending, receiving sync.WaitGroup

	mu    sync.Mutex
	pings Pings
}

// pingKind is what differs between the IP versions.
type pingKind struct {
	network string
	request icmp.Type
	reply   byte
	// header is the length of what a read has before the ICMP message.
	header int
}

var (
	ping4 = pingKind{network: "ip4:icmp", request: ipv4.ICMPTypeEcho, reply: byte(ipv4.ICMPTypeEchoReply), header: ipv4.HeaderLen}
	ping6 = pingKind{network: "ip6:ipv6-icmp", request: ipv6.ICMPTypeEchoRequest, reply: byte(ipv6.ICMPTypeEchoReply)}
)

// StartPing pings an address at the given interval, at most 65,536 times.
func (h *Host) StartPing(to netip.Addr, every time.Duration) (*Pinger, error) {
	p := &Pinger{id: rand.IntN(math.MaxUint16), kind: ping4, stop: make(chan struct{})}
	if to.Is6() {
		p.kind = ping6
	}
	if err := h.Do(func() (err error) {
		p.conn, err = net.ListenIP(p.kind.network, nil)
		return err
	}); err != nil {
		return nil, fmt.Errorf("open a socket to ping from: %w", err)
	}
	if err := stampArrivals(p.conn); err != nil {
		return nil, errors.Join(err, p.conn.Close())
	}
	p.sending.Go(func() { p.send(&net.IPAddr{IP: to.AsSlice()}, every) })
	p.receiving.Go(p.receive)
	return p, nil
}

func (p *Pinger) send(to *net.IPAddr, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for seq := range math.MaxUint16 + 1 {
		request := icmp.Message{Type: p.kind.request, Body: &icmp.Echo{ID: p.id, Seq: seq, Data: make([]byte, 56)}}
		wire, _ := request.Marshal(nil) // an echo always encodes
		p.mu.Lock()
		p.pings = append(p.pings, Ping{Sent: time.Now()})
		p.mu.Unlock()
		_, _ = p.conn.WriteToIP(wire, to) // a failure shows as a lost ping
		select {
		case <-p.stop:
			return
		case <-ticker.C:
		}
	}
}

func (p *Pinger) receive() {
	buf := make([]byte, 1500)
	control := make([]byte, stampLen)
	for {
		n, controlLen, _, _, err := p.conn.ReadMsgIP(buf, control)
		if err != nil {
			return
		}
		arrived := arrivalTime(control[:controlLen])
		reply := buf[p.kind.header:n]
		if len(reply) < 8 || reply[0] != p.kind.reply || int(binary.BigEndian.Uint16(reply[4:])) != p.id {
			continue
		}
		p.mu.Lock()
		if seq := int(binary.BigEndian.Uint16(reply[6:])); seq < len(p.pings) {
			p.pings[seq].RTT = max(arrived.Sub(p.pings[seq].Sent), 1)
		}
		p.mu.Unlock()
	}
}

// Pings returns the series so far.
func (p *Pinger) Pings() Pings {
	p.mu.Lock()
	defer p.mu.Unlock()
	return append(Pings(nil), p.pings...)
}

// Stop stops sending, waits up to answerWait for the answer to the last ping, and returns all the pings.
func (p *Pinger) Stop(answerWait time.Duration) Pings {
	close(p.stop)
	p.sending.Wait()
	for deadline := time.Now().Add(answerWait); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if pings := p.Pings(); len(pings) > 0 && pings[len(pings)-1].RTT != 0 {
			break
		}
	}
	_ = p.conn.Close()
	p.receiving.Wait()
	return p.Pings()
}
