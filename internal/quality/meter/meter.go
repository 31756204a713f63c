// Package meter reads, on the packet path, what a connection's own numbers say of its way:
// what is lost beyond aqmd, and how long packets take between the router and the device.
//
// It allocates nothing for a packet, takes no lock and uses no floats.
package meter

import (
	"time"

	"aqmd/internal/traffic/call"
	"aqmd/packet"
	"aqmd/units"
)

const (
	// mostReports bounds the connections that are reported on at a time.
	mostReports = 1024
	// deviceGroups is how many groups of devices are told apart, to share those between them.
	deviceGroups = 64
	// mostPerGroup keeps one device's thousands of connections from hiding another's few.
	mostPerGroup = 128
)

// Count is some packets, of which Lost did not arrive.
type Count struct {
	Packets, Lost int64
}

// Plus returns the sum of c and other.
func (c Count) Plus(other Count) Count {
	return Count{Packets: c.Packets + other.Packets, Lost: c.Lost + other.Lost}
}

// Share returns the part that was lost.
func (c Count) Share() float64 { return float64(max(c.Lost, 0)) / float64(max(c.Packets, c.Lost, 1)) }

// Report is what one direction of one connection has shown since the last Take.
type Report struct {
	Device, Remote packet.Addr
	// TCP is its data, and what of that was lost beyond aqmd. Lost is negative if packets that were given up earlier have come late.
	TCP Count
	// InsideTCP is the same for the way between the router and the device.
	InsideTCP Count
	// Call is its sound and pictures as they reached aqmd, and Jitter how unevenly they did.
	Call   Count
	Jitter time.Duration
	// Inside is indexed by the packet.Direction of the data that was timed. Only a download's report has any.
	Inside [2]Timing
}

// sides returns the counts of the way before aqmd's queue, and of that after it.
func (r *Report) sides(d packet.Direction) (before, after *Count) {
	if d == packet.Upload {
		return &r.InsideTCP, &r.TCP
	}
	return &r.TCP, &r.InsideTCP
}

// Connection is what a Meter keeps of one direction of one connection. Call Start before any other use.
type Connection struct {
	// id is the same in both directions.
	id uint32
	// report is the place of its Report, while round is the meter's.
	report, round uint16
	// These follow its data as it reaches the queue, and as it leaves that.
	arriving, leaving sequence
	// acknowledged is the highest acknowledgement of its uploads.
	acknowledged packet.Serial
	// device is zero until the connection's device is known. Nothing is reported until then.
	device *packet.Addr
}

// Start takes the key of the connection's downloads.
func (c *Connection) Start(key *packet.Key) { *c = Connection{id: idOf(key)} }

// Belongs says where the address of the connection's device is kept.
func (c *Connection) Belongs(device *packet.Addr) { c.device = device }

// idOf is FNV-1a over the bytes of a key that vary most. It is never 0.
func idOf(key *packet.Key) uint32 {
	const basis, prime = 2166136261, 16777619
	id := uint32(basis)
	for _, b := range [...]byte{
		key.Src[14], key.Src[15], key.Dst[14], key.Dst[15],
		byte(key.SrcPort >> 8), byte(key.SrcPort), byte(key.DstPort >> 8), byte(key.DstPort),
	} {
		id = (id ^ uint32(b)) * prime
	}
	return (id ^ id>>16) | 1<<31
}

// Meter belongs to one direction's packet loop.
type Meter struct {
	direction packet.Direction
	echoes    *echoes
	// stopwatches is nil for the upload.
	stopwatches *[slots]stopwatch

	reports  []Report
	perGroup [deviceGroups]uint8
	// round counts the calls of Take, and is never 0.
	round uint16
	// spare takes what there is no room for.
	spare Report
}

// NewPair returns the meters of both directions, indexed by packet.Direction. They may belong to different goroutines.
func NewPair() [2]*Meter {
	shared := new(echoes)
	return [2]*Meter{
		packet.Upload:   {direction: packet.Upload, echoes: shared, round: 1},
		packet.Download: {direction: packet.Download, echoes: shared, round: 1, stopwatches: new([slots]stopwatch)},
	}
}

// Arrived takes a TCP frame as it reaches the queue. Its connection has paused for so long.
func (m *Meter) Arrived(c *Connection, f *packet.Frame, pause time.Duration, now units.Time) {
	tcp := f.TCP(f.Data())
	if tcp == nil {
		return
	}
	if tcp.Flags()&packet.SYN != 0 {
		c.arriving, c.leaving = sequence{}, sequence{}
		return
	}
	if m.direction == packet.Upload {
		m.echoes.note(c, f, tcp, now)
	}
	if length := f.PayloadLen(); length > 0 {
		before, _ := m.reportOf(c, f).sides(m.direction)
		*before = before.Plus(c.arriving.arrived(tcp, length, f.Segments(), pause, now))
	}
}

// Left takes a TCP packet as it leaves the queue.
func (m *Meter) Left(c *Connection, p *packet.Packet, now units.Time) {
	start, length := p.TCPData()
	if m.direction == packet.Download {
		m.time(c, p.Frame, start, length, now)
	}
	if length > 0 {
		_, after := m.reportOf(c, p.Frame).sides(m.direction)
		*after = after.Plus(c.leaving.sent(start, length, now, m.direction == packet.Download))
	}
}

// Heard takes what a call's frame has shown as it reached the queue.
func (m *Meter) Heard(c *Connection, f *packet.Frame, heard call.Reception) {
	r := m.reportOf(c, f)
	r.Call = r.Call.Plus(Count{Packets: int64(heard.Expected), Lost: int64(heard.Lost)})
	r.Jitter = heard.Jitter
}

func (m *Meter) reportOf(c *Connection, f *packet.Frame) *Report {
	if c.round == m.round && int(c.report) < len(m.reports) {
		return &m.reports[c.report]
	}
	return m.newReport(c, f)
}

func (m *Meter) newReport(c *Connection, f *packet.Frame) *Report {
	group := &m.perGroup[f.Hashes.Device%deviceGroups]
	if c.device == nil || len(m.reports) == mostReports || *group == mostPerGroup {
		return &m.spare
	}
	*group++
	c.report, c.round = uint16(len(m.reports)), m.round
	m.reports = append(m.reports, Report{Device: *c.device, Remote: f.Remote()})
	return &m.reports[c.report]
}

// Take returns the reports since the last call.
func (m *Meter) Take() []Report {
	taken := append([]Report(nil), m.reports...)
	m.reports = m.reports[:0]
	m.perGroup = [deviceGroups]uint8{}
	m.round = max(m.round+1, 1)
	return taken
}
